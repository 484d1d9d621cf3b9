//! Reads a PostgreSQL URL, with the TLS options that tokio-postgres leaves to its caller.

use std::path::PathBuf;
use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};

use crate::error::{Error, Result, with_sources};
use crate::tls;

/// The connection's settings, and the CA file to verify the server with, if the URL names one.
///
/// TLS is never opportunistic: it is on and verified, or it is off because the URL says so or the
/// server is on this host.
pub(super) fn parse(url: &str) -> Result<(Config, Option<PathBuf>)> {
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let (mut mode, mut ca_file, mut others) = (None, None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslmode", value)) => mode = Some(value),
            Some(("sslrootcert", "system")) => mode = mode.or(Some("verify-full")),
            Some(("sslrootcert", path)) => {
                ca_file = Some(PathBuf::from(
                    &*percent_encoding::percent_decode_str(path).decode_utf8_lossy(),
                ))
            }
            _ => others.push(pair),
        }
    }
    let mut config: Config = format!("{base}?{}", others.join("&")).parse().map_err(|error| {
        Error::invalid(format!("the PostgreSQL URL is not valid: {}", with_sources(&error)))
    })?;

    let is_local = config
        .get_hosts()
        .iter()
        .all(|host| !matches!(host, Host::Tcp(name) if !tls::is_loopback(name)))
        && config.get_hostaddrs().iter().all(|address| address.is_loopback());
    config.ssl_mode(match mode {
        Some("disable") => SslMode::Disable,
        None | Some("allow" | "prefer") if is_local && ca_file.is_none() => SslMode::Disable,
        None | Some("allow" | "prefer" | "require" | "verify-ca" | "verify-full") => SslMode::Require,
        Some(_) => return Err(Error::invalid("the PostgreSQL URL's `sslmode` must be disable, prefer, require, verify-ca or verify-full")),
    });
    if config.get_password().is_none()
        && let Ok(password) = std::env::var("PGPASSWORD")
    {
        config.password(password);
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(5));
    }
    if config.get_tcp_user_timeout().is_none() {
        config.tcp_user_timeout(Duration::from_secs(20)).keepalives_idle(Duration::from_secs(10));
    }
    Ok((config, ca_file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tls_is_required_off_loopback_unless_switched_off() {
        for (url, mode) in [
            ("postgres://u@db.example.org/d", SslMode::Require),
            ("postgres://u@db.example.org/d?sslmode=prefer", SslMode::Require),
            ("postgres://u@db.example.org/d?sslmode=disable", SslMode::Disable),
            ("postgres://u@127.0.0.1/d", SslMode::Disable),
            ("postgres://u@localhost/d?sslrootcert=ca.pem", SslMode::Require),
        ] {
            assert_eq!(parse(url).unwrap().0.get_ssl_mode(), mode, "{url}");
        }
    }
}
