//! A certificate as a PEM file lists it, with the trust settings that `openssl x509 -trustout` may append.

use pem::Pem;
use rustls::pki_types::{CertificateDer, UnixTime};
use x509_cert::{
    der::{self, Decode, Reader, SliceReader, asn1::AnyRef, oid::db::rfc5280::ANY_EXTENDED_KEY_USAGE},
    name::Name,
};

use super::certificate::{Certificate, Purpose, children};

const TRUSTED_USES_TAG: u8 = 0x30;
const REJECTED_USES_TAG: u8 = 0xa0;

#[derive(Clone, Debug)]
pub struct Listed {
    pub der: CertificateDer<'static>,
    may_vouch_for_servers: bool,
    may_vouch_for_clients: bool,
}

/// Whether the trust settings allow a purpose. A list of trusted uses rules out those that it lacks.
fn allows(settings: &[u8], purpose: Purpose) -> der::Result<bool> {
    let mut is_allowed = true;
    for list in children(settings)? {
        let is_trusted = match list.first() {
            Some(&TRUSTED_USES_TAG) => true,
            Some(&REJECTED_USES_TAG) => false,
            _ => continue,
        };
        let mut is_named = false;
        for id in children(list)? {
            let id = AnyRef::from_der(id)?.value();
            is_named |= id == purpose.id().as_bytes() || id == ANY_EXTENDED_KEY_USAGE.as_bytes();
        }
        is_allowed &= is_named == is_trusted;
    }
    Ok(is_allowed)
}

impl Listed {
    /// The certificates of a PEM file. Nothing if it has none, or a damaged one.
    pub fn all_in(text: &[u8]) -> Option<Vec<Self>> {
        let blocks = crate::blocks(text)?;
        let all: der::Result<Vec<_>> = blocks.iter().filter_map(|block| Self::read(block).transpose()).collect();
        all.ok().filter(|all| !all.is_empty())
    }

    /// Nothing if the block holds something else.
    fn read(block: &Pem) -> der::Result<Option<Self>> {
        let contents = block.contents();
        let (der, settings) = match block.tag() {
            "CERTIFICATE" | "X509 CERTIFICATE" => (contents, &[][..]),
            "TRUSTED CERTIFICATE" => contents.split_at(SliceReader::new(contents)?.tlv_bytes()?.len()),
            _ => return Ok(None),
        };
        Ok(Some(Self {
            der: der.to_vec().into(),
            may_vouch_for_servers: settings.is_empty() || allows(settings, Purpose::Server)?,
            may_vouch_for_clients: settings.is_empty() || allows(settings, Purpose::Client)?,
        }))
    }

    pub fn may_vouch_for(&self, purpose: Purpose) -> bool {
        match purpose {
            Purpose::Server => self.may_vouch_for_servers,
            Purpose::Client => self.may_vouch_for_clients,
        }
    }

    /// Its subject, for a message.
    pub fn name(&self) -> String {
        let name = Certificate::parse(&self.der).and_then(|certificate| Name::from_der(certificate.subject));
        name.map_or_else(|_| "no readable subject".into(), |name| name.to_string())
    }

    /// Why a peer will not accept it at this time.
    pub fn fault_of_dates(&self, now: UnixTime) -> Option<String> {
        let validity = Certificate::parse(&self.der).and_then(|certificate| certificate.validity()).ok()?;
        if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
            Some(format!("expired at {}, so handshakes that rely on it fail", validity.not_after))
        } else if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
            Some(format!("is not valid before {}, so handshakes that rely on it fail", validity.not_before))
        } else {
            None
        }
    }

    /// Why certificates that it has signed will be refused.
    pub fn fault_as_authority(&self, now: UnixTime) -> Option<String> {
        let is_authority = Certificate::parse(&self.der).and_then(|certificate| certificate.is_authority());
        if is_authority.is_err() || webpki::anchor_from_trusted_cert(&self.der).is_err() {
            return Some("cannot be read, so handshakes that rely on it fail".into());
        }
        let is_no_ca = is_authority == Ok(false);
        self.fault_of_dates(now)
            .or_else(|| is_no_ca.then(|| "is not a CA's, so other certificates that it has signed are refused".into()))
    }
}
