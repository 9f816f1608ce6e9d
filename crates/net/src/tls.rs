//! The certificates that outbound requests trust.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::ClientError;

pub(crate) fn config(extra_roots_pem: Option<&[u8]>) -> Result<ClientConfig, ClientError> {
    let unreadable = |error: &dyn std::error::Error| {
        ClientError::Roots(format!("has a bad certificate ({error})"))
    };
    let (mut roots, mut named) = (RootCertStore::empty(), Vec::new());
    for certificate in extra_roots_pem.into_iter().flat_map(CertificateDer::pem_slice_iter) {
        let certificate = certificate.map_err(|e| unreadable(&e))?;
        roots.add(certificate.clone()).map_err(|e| unreadable(&e))?;
        let common_name = roots.roots.last().and_then(|root| common_name(&root.subject));
        named.push(Named { certificate, common_name });
    }
    if extra_roots_pem.is_some() && named.is_empty() {
        return Err(ClientError::Roots("has no certificate".into()));
    }
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        tracing::warn!("no CA certificates found; for https, install some or pass --ca-file");
    }
    let builder =
        ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
    let builder = if named.is_empty() {
        builder.with_root_certificates(roots)
    } else {
        let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
        let verifier = Verifier { chains: chains.build().map_err(|e| unreadable(&e))?, named };
        builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier))
    };
    let mut config = builder.with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(config)
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is the simplest to build")]
pub fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// A certificate of the operator's CA file.
#[derive(Debug)]
struct Named {
    certificate: CertificateDer<'static>,
    common_name: Option<String>,
}

/// The usual checks, and one exception: a server may present a certificate of the CA file itself.
/// `openssl req -x509` marks its certificates as a CA's, which the usual checks refuse of a server.
#[derive(Debug)]
struct Verifier {
    chains: Arc<WebPkiServerVerifier>,
    named: Vec<Named>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let usual = self.chains.verify_server_cert(presented, intermediates, name, ocsp, now);
        let named = self.named.iter().find(|named| named.certificate == *presented);
        // The dates are checked before all else, so with these errors they were found good.
        match (&usual, named) {
            (
                Err(Error::InvalidCertificate(
                    CertificateError::Other(_)
                    | CertificateError::UnknownIssuer
                    | CertificateError::NotValidForNameContext { .. },
                )),
                Some(named),
            ) => named.check_name(name).map(|()| ServerCertVerified::assertion()),
            _ => usual,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls12_signature(message, certificate, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains.verify_tls13_signature(message, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}

impl Named {
    /// As in curl, the common name counts if the certificate lists no alternative names.
    fn check_name(&self, name: &ServerName<'_>) -> Result<(), Error> {
        let is_common_name = |own: &String| own.eq_ignore_ascii_case(&name.to_str());
        match verify_server_name(&ParsedCertificate::try_from(&self.certificate)?, name) {
            Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                presented,
                ..
            })) if presented.is_empty() && self.common_name.iter().any(is_common_name) => Ok(()),
            result => result,
        }
    }
}

/// In the DER of a subject, the name follows the object identifier 2.5.4.3, a tag and a length. It has
/// at most 64 characters, so its length is one byte.
fn common_name(subject: &[u8]) -> Option<String> {
    const IDENTIFIER: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];
    let start = subject.windows(IDENTIFIER.len()).position(|bytes| bytes == IDENTIFIER)?;
    let [_tag, length, rest @ ..] = subject.get(start + IDENTIFIER.len()..)? else { return None };
    String::from_utf8(rest.get(..usize::from(*length))?.to_vec()).ok()
}
