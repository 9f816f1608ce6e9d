//! libpq's parameters for TLS, in the terms of sqlx.

use std::{fs, path::PathBuf};

use hookwright_domain::Invalid;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::parameters::{
    Parameter::{self, RequireSsl, SslCert, SslKey, SslMode, SslRootCert},
    Parameters,
};

const PEM_START: &str = "-----BEGIN";

enum Pem {
    File(PathBuf),
    /// sqlx lets a variable hold the text itself.
    Text(Vec<u8>),
}

pub(super) struct Tls {
    /// The modes to try, in order. sqlx has no second try of its own for `allow` and `prefer`.
    pub modes: Vec<PgSslMode>,
    roots: Option<Pem>,
    /// A certificate and its key.
    identity: Option<(Pem, Pem)>,
}

impl Tls {
    pub fn off() -> Self {
        Self { modes: vec![PgSslMode::Disable], roots: None, identity: None }
    }

    pub fn read(parameters: &mut Parameters) -> Result<Self, Invalid> {
        use PgSslMode::{Allow, Disable, Prefer, Require, VerifyCa, VerifyFull};
        let system_roots = parameters.get(SslRootCert) == Some("system");
        let mode = match parameters.get(SslMode) {
            Some(mode) => mode.parse().map_err(|_| {
                let modes = "disable, allow, prefer, require, verify-ca or verify-full";
                parameters.refuse(SslMode, format_args!("must be {modes}"))
            })?,
            None if system_roots => VerifyFull,
            None if parameters.get(RequireSsl) == Some("1") => Require,
            None => Prefer,
        };
        let roots = match mode {
            Disable => return Ok(Self::off()),
            VerifyFull if system_roots => Some(Pem::Text(Vec::new())),
            _ if system_roots => {
                let problem = "must be verify-full with sslrootcert=system";
                return Err(parameters.refuse(SslMode, problem));
            }
            Allow | Prefer => {
                let warning = "has sslrootcert, which has no effect while TLS is optional; add \
                               sslmode=verify-full";
                if parameters.get(SslRootCert).is_some() {
                    parameters.warnings.push(warning.into());
                }
                None
            }
            Require | VerifyCa | VerifyFull => find(parameters, SslRootCert, "root.crt")?,
        };
        let modes = match mode {
            Allow => vec![Disable, Require],
            Prefer => vec![Prefer, Disable],
            Require if roots.is_some() => vec![VerifyCa],
            _ => vec![mode],
        };
        if let [VerifyCa] = modes[..] {
            let warning = "does not check the server's name, and the system's authorities are \
                           trusted beside those of sslrootcert; use sslmode=verify-full";
            parameters.warnings.push(warning.into());
        }
        Ok(Self { modes, roots, identity: identity(parameters)? })
    }

    pub fn apply(&self, mut options: PgConnectOptions) -> PgConnectOptions {
        options = match &self.roots {
            Some(Pem::File(path)) => options.ssl_root_cert(path),
            Some(Pem::Text(text)) => options.ssl_root_cert_from_pem(text.clone()),
            None => options,
        };
        let Some((certificate, key)) = &self.identity else { return options };
        options = match certificate {
            Pem::File(path) => options.ssl_client_cert(path),
            Pem::Text(text) => options.ssl_client_cert_from_pem(text),
        };
        match key {
            Pem::File(path) => options.ssl_client_key(path),
            Pem::Text(text) => options.ssl_client_key_from_pem(text),
        }
    }
}

fn identity(parameters: &Parameters) -> Result<Option<(Pem, Pem)>, Invalid> {
    let Some(certificate) = find(parameters, SslCert, "postgresql.crt")? else {
        let lone_key = parameters.get(SslKey).map(|_| "needs its certificate; give sslcert");
        return lone_key.map_or(Ok(None), |problem| Err(parameters.refuse(SslKey, problem)));
    };
    let key = find(parameters, SslKey, "postgresql.key")?;
    let key = key.ok_or_else(|| parameters.refuse(SslCert, "needs its key; give sslkey"))?;
    Ok(Some((certificate, key)))
}

/// What the parameter names, or else the file `default` of `~/.postgresql` if that exists. It is
/// checked here because the errors of sqlx name neither the parameter nor the file.
fn find(
    parameters: &Parameters,
    parameter: Parameter,
    default: &str,
) -> Result<Option<Pem>, Invalid> {
    let default = parameters.home.as_ref().map(|home| home.join(".postgresql").join(default));
    let given = parameters.get(parameter);
    let (text, pem) = if let Some(text) = given.filter(|text| text.contains(PEM_START)) {
        (text.to_owned(), Pem::Text(text.into()))
    } else if let Some(path) = given.map(PathBuf::from).or(default.filter(|path| path.exists())) {
        let bytes = fs::read(&path).map_err(|error| {
            parameters.refuse(parameter, format_args!("cannot be read ({error}); check its path"))
        })?;
        (String::from_utf8_lossy(&bytes).into_owned(), Pem::File(path))
    } else {
        return Ok(None);
    };
    if !text.contains(PEM_START) {
        return Err(parameters.refuse(parameter, "is not a PEM file; convert it with openssl"));
    }
    if text.contains("BEGIN ENCRYPTED") || text.contains("Proc-Type: 4,ENCRYPTED") {
        let problem = "is encrypted, and sslpassword is not supported; decrypt the key with \
                       `openssl pkey`, and let only this user read it";
        return Err(parameters.refuse(parameter, problem));
    }
    Ok(Some(pem))
}
