//! How the operator and its Jobs connect to an instance's pods: plainly, or with TLS.

use std::io;
use std::sync::Arc;

use k8s_openapi::api::core::v1::Secret;
use rustls::ClientConfig;
use rustls::sign::SingleCertAndKey;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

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
    let provider = Arc::new(redoubt_pki::provider());
    let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions()?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(bundle.trust()?));
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(bundle.identity()?)))).into())
}
