//! Throwaway certificates.

use std::{io::Write, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tempfile::NamedTempFile;
use tokio_rustls::TlsAcceptor;

/// PEM text, also kept in a file for flags that take a path.
#[derive(Debug)]
pub struct Pem {
    pub text: String,
    file: NamedTempFile,
}

impl Pem {
    fn new(text: String) -> Self {
        let mut file = NamedTempFile::new().unwrap();
        file.write_all(text.as_bytes()).unwrap();
        Self { text, file }
    }

    pub fn path(&self) -> &str {
        self.file.path().to_str().unwrap()
    }
}

/// A certificate authority that nothing trusts until told to.
pub struct Authority {
    pub certificate: Pem,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

/// A certificate and its private key.
#[derive(Debug)]
pub struct Identity {
    pub certificate: Pem,
    pub key: Pem,
}

impl Authority {
    pub fn generate() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, format!("Test {}", fastrand::u32(..)));
        let issuer = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        Self { certificate: Pem::new(issuer.pem()), issuer }
    }

    /// Certifies a host name or IP address.
    pub fn issue(&self, name: &str) -> Identity {
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new([name.to_owned()]).unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        Identity { certificate: Pem::new(certificate.pem()), key: Pem::new(key.serialize_pem()) }
    }
}

impl Identity {
    /// A self-signed certificate, made the way that most guides show.
    pub async fn of_openssl(name: &str) -> Self {
        let mut openssl = tokio::process::Command::new("openssl");
        openssl.args("req -x509 -newkey rsa:2048 -nodes -keyout - -subj".split(' '));
        let both = crate::stdout_of(openssl.arg(format!("/CN={name}"))).await;
        let (key, certificate) = both.split_at(both.find("-----BEGIN CERTIFICATE").unwrap());
        Self { certificate: Pem::new(certificate.into()), key: Pem::new(key.into()) }
    }

    #[allow(deprecated, reason = "the server uses ring too")]
    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        let certificate = CertificateDer::from_pem_slice(self.certificate.text.as_bytes()).unwrap();
        let key = PrivateKeyDer::from_pem_slice(self.key.text.as_bytes()).unwrap();
        let config = ServerConfig::builder().with_no_client_auth();
        Arc::new(config.with_single_cert(vec![certificate], key).unwrap()).into()
    }
}
