//! Reading the parts of an X.509 certificate that webpki does not check, or does not show.
//!
//! Only the parts that are asked for are decoded, so that an oddity elsewhere does not turn a certificate away.

use rustls::pki_types::{CertificateDer, UnixTime};
use x509_cert::{
    der::{
        Decode, DecodeOwned, Encode, Error, ErrorKind, Reader, Result, SliceReader, Tag, TagNumber,
        asn1::{AnyRef, BitString},
        oid::{ObjectIdentifier, db::rfc5280},
    },
    ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage, SubjectAltName, name::GeneralName},
    name::Name,
    time::Validity,
};

use super::rsa_signatures::PSS_IDS;

const VERSION_TAG: u8 = 0xa0;
const VERSION_3: &[u8] = &[VERSION_TAG, 3, 2, 1, 2];
const SALT_LENGTH_TAG: u8 = 0xa2;
const EXTENSIONS_TAG: u8 = 0xa3;
/// Redis's own script for making certificates limits their purpose with this.
const NETSCAPE_TYPE: ObjectIdentifier = ObjectIdentifier::new_unwrap("2.16.840.1.113730.1.1");
/// OpenSSL lets these be critical, and webpki does not. Redis asks OpenSSL to check no policies.
const TOLERATED_EXTENSIONS: [ObjectIdentifier; 5] = [
    rfc5280::ID_CE_CERTIFICATE_POLICIES,
    rfc5280::ID_CE_POLICY_MAPPINGS,
    rfc5280::ID_CE_POLICY_CONSTRAINTS,
    rfc5280::ID_CE_INHIBIT_ANY_POLICY,
    NETSCAPE_TYPE,
];
const TRUE: &[u8] = &[1, 1, 0xff];

/// The side of a connection that a certificate stands for.
#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    Server,
    Client,
}

impl Purpose {
    pub fn id(self) -> ObjectIdentifier {
        match self {
            Self::Server => rfc5280::ID_KP_SERVER_AUTH,
            Self::Client => rfc5280::ID_KP_CLIENT_AUTH,
        }
    }
}

/// Each slice is an element in DER, with its tag and length.
pub struct Certificate<'a> {
    /// What the issuer signed.
    signed: &'a [u8],
    pub public_key: &'a [u8],
    is_version_3: bool,
    /// From the serial number to the public key.
    fields: Vec<&'a [u8]>,
    issuer: &'a [u8],
    validity: &'a [u8],
    pub subject: &'a [u8],
    extensions: Vec<Extension<'a>>,
    signature_algorithm: &'a [u8],
    signature: &'a [u8],
}

/// A copy of a peer's certificate in the form that webpki wants. Its signature is still that of the original.
#[derive(Debug)]
pub struct StandIn {
    pub der: CertificateDer<'static>,
    pub signed: Vec<u8>,
    /// What the issuer really signed.
    pub original: Vec<u8>,
}

fn malformed() -> Error {
    ErrorKind::Failed.into()
}

pub fn children(element: &[u8]) -> Result<Vec<&[u8]>> {
    let mut reader = SliceReader::new(AnyRef::from_der(element)?.value())?;
    let mut children = Vec::new();
    while !reader.is_finished() {
        children.push(reader.tlv_bytes()?);
    }
    Ok(children)
}

fn wrap(tag: Tag, children: &[&[u8]]) -> Result<Vec<u8>> {
    AnyRef::new(tag, &children.concat())?.to_der()
}

struct Extension<'a> {
    der: &'a [u8],
    /// These two are without their tags and lengths.
    id: &'a [u8],
    value: &'a [u8],
    is_critical: bool,
}

impl<'a> Extension<'a> {
    fn parse(der: &'a [u8]) -> Result<Self> {
        let parts = children(der)?;
        let [id, .., value] = parts[..] else { return Err(malformed()) };
        let is_critical = parts[1] == TRUE;
        Ok(Self { der, id: AnyRef::from_der(id)?.value(), value: AnyRef::from_der(value)?.value(), is_critical })
    }

    fn is_tolerated_only_by_openssl(&self) -> bool {
        self.is_critical && TOLERATED_EXTENSIONS.iter().any(|id| id.as_bytes() == self.id)
    }
}

/// webpki's identifier for a signature with PSS whose own differs from that in the salt's length alone.
fn usual_pss_algorithm(algorithm: &[u8]) -> Option<Vec<u8>> {
    fn without_salt(algorithm: &[u8]) -> Option<[&[u8]; 3]> {
        let [scheme, parameters] = children(algorithm).ok()?[..] else { return None };
        let mut parameters = children(parameters).ok()?;
        parameters.pop_if(|last| last.starts_with(&[SALT_LENGTH_TAG]));
        let [hash, mask] = parameters[..] else { return None };
        Some([scheme, hash, mask])
    }
    let own = without_salt(algorithm)?;
    let mut usual = PSS_IDS.iter().filter_map(|id| wrap(Tag::Sequence, &[id.as_ref()]).ok());
    usual.find(|usual| without_salt(usual) == Some(own) && usual != algorithm)
}

impl<'a> Certificate<'a> {
    pub fn parse(der: &'a [u8]) -> Result<Self> {
        let [signed, signature_algorithm, signature] = children(der)?[..] else { return Err(malformed()) };
        let mut fields = children(signed)?;
        // Version 1 leaves its number out.
        let version = fields.first().is_some_and(|first| first.starts_with(&[VERSION_TAG])).then(|| fields.remove(0));
        let is_version_3 = version == Some(VERSION_3);
        let extensions = match fields.pop_if(|last| last.starts_with(&[EXTENSIONS_TAG])) {
            Some(tagged) if is_version_3 => children(AnyRef::from_der(tagged)?.value())?,
            Some(_) => return Err(malformed()),
            None => Vec::new(),
        };
        let extensions = extensions.into_iter().map(Extension::parse).collect::<Result<_>>()?;
        let [_serial, _algorithm, issuer, validity, subject, public_key, ..] = fields[..] else {
            return Err(malformed());
        };
        Ok(Self {
            signed,
            public_key,
            is_version_3,
            fields,
            issuer,
            validity,
            subject,
            extensions,
            signature_algorithm,
            signature,
        })
    }

    fn extension<T: DecodeOwned<Error = Error>>(&self, id: ObjectIdentifier) -> Result<Option<T>> {
        let found = self.extensions.iter().find(|extension| extension.id == id.as_bytes());
        found.map(|extension| T::from_der(extension.value)).transpose()
    }

    pub fn constraints(&self) -> Result<Option<BasicConstraints>> {
        self.extension(rfc5280::ID_CE_BASIC_CONSTRAINTS)
    }

    fn key_usage(&self) -> Result<Option<KeyUsage>> {
        self.extension(rfc5280::ID_CE_KEY_USAGE)
    }

    pub fn validity(&self) -> Result<Validity> {
        Validity::from_der(self.validity)
    }

    pub fn is_valid_at(&self, now: UnixTime) -> Result<bool> {
        let validity = self.validity()?;
        let start = validity.not_before.to_unix_duration().as_secs();
        let end = validity.not_after.to_unix_duration().as_secs();
        Ok((start..=end).contains(&now.as_secs()))
    }

    /// Whether it may sign other certificates. As in OpenSSL, one without basic constraints may if its key usage says
    /// so, or if it is a root of version 1.
    pub fn is_authority(&self) -> Result<bool> {
        let may_sign = self.key_usage()?.map(|usage| usage.key_cert_sign());
        Ok(match self.constraints()? {
            Some(constraints) => constraints.ca && may_sign != Some(false),
            None => may_sign.unwrap_or(!self.is_version_3 && self.is_self_issued()),
        })
    }

    pub fn has_extended_usage(&self, purpose: Purpose) -> Result<bool> {
        let usages: Option<ExtendedKeyUsage> = self.extension(rfc5280::ID_CE_EXT_KEY_USAGE)?;
        Ok(usages.is_none_or(|usages| usages.0.contains(&purpose.id())))
    }

    /// Whether its key may be used in a handshake, on that side.
    pub fn may_shake_hands(&self, purpose: Purpose) -> Result<bool> {
        let is_server = matches!(purpose, Purpose::Server);
        let fits = |usage: KeyUsage| {
            usage.digital_signature() || usage.key_agreement() || (is_server && usage.key_encipherment())
        };
        // The first bit stands for clients, and the second for servers.
        let has_side = |bits: BitString| bits.bits().nth(usize::from(is_server)) == Some(true);
        Ok(self.key_usage()?.is_none_or(fits) && self.extension(NETSCAPE_TYPE)?.is_none_or(has_side))
    }

    /// The subject's first.
    pub fn common_name(&self) -> Result<Option<Vec<u8>>> {
        Ok(Name::from_der(self.subject)?.common_name()?.map(|name| name.value().as_bytes().to_vec()))
    }

    /// Those among its alternative names.
    pub fn uris(&self) -> Result<Vec<Vec<u8>>> {
        let uri = |name: GeneralName| match name {
            GeneralName::UniformResourceIdentifier(uri) => Some(uri.as_bytes().to_vec()),
            _ => None,
        };
        let names: Option<SubjectAltName> = self.extension(rfc5280::ID_CE_SUBJECT_ALT_NAME)?;
        Ok(names.into_iter().flat_map(|names| names.0).filter_map(uri).collect())
    }

    /// As a root is.
    pub fn is_self_issued(&self) -> bool {
        self.issuer == self.subject
    }

    /// webpki refuses a peer's certificate that is older than version 3, or that is a CA's. OpenSSL makes both by
    /// default, and accepts them. The copy is of version 3 and has no basic constraints, and is otherwise as
    /// [`Self::issuer_stand_in`] makes it. There is none for a certificate that needs none.
    pub fn stand_in(&self) -> Result<Option<StandIn>> {
        let is_ca = self.constraints()?.is_some_and(|constraints| constraints.ca);
        self.copy_without(|extension| is_ca && extension.id == rfc5280::ID_CE_BASIC_CONSTRAINTS.as_bytes())
    }

    /// The copy lacks the critical extensions that only OpenSSL tolerates, and names PSS as webpki does.
    pub fn issuer_stand_in(&self) -> Result<Option<StandIn>> {
        if self.is_version_3 { self.copy_without(|_| false) } else { Ok(None) }
    }

    fn copy_without(&self, is_dropped: impl Fn(&Extension) -> bool) -> Result<Option<StandIn>> {
        let is_kept = |extension: &&Extension| !is_dropped(extension) && !extension.is_tolerated_only_by_openssl();
        let kept: Vec<_> = self.extensions.iter().filter(is_kept).map(|extension| extension.der).collect();
        let usual = usual_pss_algorithm(self.signature_algorithm);
        if self.is_version_3 && kept.len() == self.extensions.len() && usual.is_none() {
            return Ok(None);
        }
        // The algorithm is named twice, and only the first is signed.
        let mut fields = self.fields.clone();
        if fields[1] != self.signature_algorithm {
            return Err(malformed());
        }
        let algorithm = usual.as_deref().unwrap_or(self.signature_algorithm);
        fields[1] = algorithm;
        let extensions_tag = Tag::ContextSpecific { constructed: true, number: TagNumber(3) };
        let extensions =
            if kept.is_empty() { Vec::new() } else { wrap(extensions_tag, &[&wrap(Tag::Sequence, &kept)?])? };
        let signed = wrap(Tag::Sequence, &[VERSION_3, &fields.concat(), &extensions])?;
        let der = wrap(Tag::Sequence, &[&signed, algorithm, self.signature])?;
        Ok(Some(StandIn { der: der.into(), signed, original: self.signed.to_vec() }))
    }
}
