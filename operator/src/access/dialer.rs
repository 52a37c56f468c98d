//! How the operator and its Jobs connect to an instance's pods: plainly, or with TLS.

use std::io;
use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::SingleCertAndKey;
use rustls::{CertificateError, ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::bundle::default_provider;
use super::{Bundle, DIALER_KEY, value};

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Duplex for T {}

/// What is written must also be flushed.
pub type Stream = Box<dyn Duplex>;

#[derive(Clone, Default)]
pub struct Dialer(Option<Arc<Bundle>>);

impl Dialer {
    /// From the auth Secret's `DIALER_KEY`.
    pub fn new(json: Option<&[u8]>) -> Self {
        Self(json.and_then(|json| serde_json::from_slice::<Bundle>(json).ok()).map(|it| it.as_client().into()))
    }

    pub fn of(auth_secret: &Secret) -> Self {
        Self::new(value(auth_secret, DIALER_KEY))
    }

    pub async fn secure(&self, stream: TcpStream) -> io::Result<Stream> {
        let Some(bundle) = &self.0 else { return Ok(Box::new(stream)) };
        let (connector, name) = (connector(bundle).map_err(io::Error::other)?, stream.peer_addr()?.ip().into());
        Ok(Box::new(connector.connect(name, stream).await?))
    }
}

fn connector(bundle: &Bundle) -> Result<TlsConnector, Box<dyn std::error::Error + Send + Sync>> {
    let provider = Arc::new(default_provider());
    let verifier = AnyName(WebPkiServerVerifier::builder_with_provider(bundle.roots()?, provider.clone()).build()?);
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(bundle.identity()?)))).into())
}

/// A user's certificate need not name the pods, each of which proves its name with `MEMBER PROVE`.
#[derive(Debug)]
struct AnyName(Arc<WebPkiServerVerifier>);

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for AnyName {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        intermediates: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        // The name is checked last, after the chain.
        match self.0.verify_server_cert(own, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(
                CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
            )) => Ok(ServerCertVerified::assertion()),
            outcome => outcome,
        }
    }

    fn verify_tls12_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.0.verify_tls12_signature(message, own, signed)
    }

    fn verify_tls13_signature(&self, message: &[u8], own: &CertificateDer, signed: &DigitallySignedStruct) -> Signed {
        self.0.verify_tls13_signature(message, own, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
