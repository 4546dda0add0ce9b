//! Puts a failed handshake into words that say whose certificate is at fault, and how.

use std::io;
use std::time::{Duration, UNIX_EPOCH};

use rustls::pki_types::UnixTime;
use rustls::{AlertDescription, CertificateError, Error, InvalidMessage};

/// `error` in words, if it is a TLS error. `other` is "client" or "server".
pub(crate) fn handshake(error: io::Error, other: &str) -> io::Error {
    let Some(cause) = error.get_ref().and_then(|inner| inner.downcast_ref::<Error>()) else {
        return io::Error::new(error.kind(), format!("the TLS handshake broke off: {error}"));
    };
    refusal(match cause {
        Error::InvalidCertificate(_) => format!("the {other}'s certificate {}", fault(cause)),
        Error::NoCertificatesPresented => format!("the {other} sent no certificate"),
        Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            format!("the {other} does not speak TLS")
        }
        Error::AlertReceived(alert) => match alert {
            AlertDescription::CertificateExpired => {
                format!("the {other} refuses our certificate: it has expired or is not valid yet")
            }
            AlertDescription::UnknownCA | AlertDescription::DecryptError => {
                format!("the {other} refuses our certificate: it is not from a CA that it trusts")
            }
            AlertDescription::CertificateRequired => format!("the {other} requires a certificate"),
            AlertDescription::BadCertificate
            | AlertDescription::CertificateUnknown
            | AlertDescription::UnsupportedCertificate => {
                format!("the {other} refuses our certificate, with the TLS alert {alert:?}")
            }
            _ => format!("the {other} ended the TLS handshake with the alert {alert:?}"),
        },
        _ => format!("the TLS handshake failed: {cause}"),
    })
}

/// What is wrong with a certificate, as the rest of a sentence about it.
pub(crate) fn fault(error: &Error) -> String {
    let Error::InvalidCertificate(fault) = error else { return format!("is unusable: {error}") };
    match fault {
        CertificateError::ExpiredContext { not_after, .. } => {
            format!("expired at {}", date(*not_after))
        }
        CertificateError::NotValidYetContext { not_before, .. } => {
            format!("is not valid until {}; check the clocks", date(*not_before))
        }
        // A CA of the same name with another key shows as a bad signature.
        CertificateError::UnknownIssuer | CertificateError::BadSignature => {
            "is not from a trusted CA".to_owned()
        }
        _ => format!("is unusable: {fault}"),
    }
}

/// An error that trying again will not cure.
pub(crate) fn refusal(text: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, text)
}

fn date(time: UnixTime) -> impl std::fmt::Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(time.as_secs()))
}
