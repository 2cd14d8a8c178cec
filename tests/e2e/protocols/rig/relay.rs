//! Certificates, and relays that let the plain clients and origins speak TLS or use a Unix socket.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig, ServerConnection, StreamOwned};
use tokio::io::{AsyncWriteExt, BufWriter, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream, UnixListener};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{RUNTIME, finish};
use crate::support::{Connection, Message, Origin, Setup};

#[expect(deprecated, reason = "it is the provider that the proxy is built with")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// A certificate authority, and a certificate for `localhost` from it. All three are PEM.
pub struct Authority {
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, "the tests' authority");
        let ca = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let (params, key) =
            (CertificateParams::new(["localhost".into()]), KeyPair::generate().unwrap());
        let cert = params.unwrap().signed_by(&key, &ca).unwrap();
        Self { ca: ca.pem(), cert: cert.pem(), key: key.serialize_pem() }
    }

    /// Writes `ca.pem`, `cert.pem` and `key.pem`.
    pub fn files(&self, setup: Setup) -> Setup {
        setup.file("ca.pem", &self.ca).file("cert.pem", &self.cert).file("key.pem", &self.key)
    }

    /// A plain address that leads to `server` over TLS, if the server agrees to `alpn`.
    pub fn tunnel_to(&self, server: SocketAddr, alpn: &'static str) -> SocketAddr {
        self.tunnel_after(b"", server, alpn)
    }

    /// The same, with `prefix` sent in one write with the ClientHello.
    pub fn tunnel_after(
        &self,
        prefix: &'static [u8],
        server: SocketAddr,
        alpn: &'static str,
    ) -> SocketAddr {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_slice(self.ca.as_bytes()).unwrap()).unwrap();
        let builder =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let mut config = builder.unwrap().with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![alpn.into()];
        let connector = TlsConnector::from(Arc::new(config));
        listen(move |mut caller| {
            let connector = connector.clone();
            async move {
                let mut socket = BufWriter::new(TcpStream::connect(server).await?);
                socket.write_all(prefix).await?;
                let mut tls = connector.connect("localhost".try_into().unwrap(), socket).await?;
                assert_eq!(tls.get_ref().1.alpn_protocol(), Some(alpn.as_bytes()));
                copy_bidirectional(&mut caller, &mut tls).await
            }
        })
    }
}

fn server_config(authority: &Authority, alpn: &str) -> Arc<ServerConfig> {
    let cert = CertificateDer::from_pem_slice(authority.cert.as_bytes()).unwrap();
    let key = PrivateKeyDer::from_pem_slice(authority.key.as_bytes()).unwrap();
    let builder =
        ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let mut config =
        builder.unwrap().with_no_client_auth().with_single_cert(vec![cert], key).unwrap();
    config.alpn_protocols = vec![alpn.into()];
    Arc::new(config)
}

/// Answers a request that has no body with `response`, and closes with or without `close_notify`.
pub fn serve_one_over_tls(
    caller: Connection,
    authority: &Authority,
    response: &str,
    notifies: bool,
) {
    let session = ServerConnection::new(server_config(authority, "http/1.1")).unwrap();
    let mut tls = StreamOwned::new(session, caller.0.into_inner());
    Message::read_head(&mut tls).unwrap();
    tls.write_all(response.as_bytes()).unwrap();
    if notifies {
        tls.conn.send_close_notify();
    }
    tls.flush().unwrap();
}

/// An https URL that leads to `origin`, and offers only `alpn`.
pub fn behind_tls(origin: &Origin, authority: &Authority, alpn: &str) -> String {
    let (acceptor, origin) = (TlsAcceptor::from(server_config(authority, alpn)), origin.address);
    let address = listen(move |socket| {
        let accepted = acceptor.accept(socket);
        async move {
            copy_bidirectional(&mut accepted.await?, &mut TcpStream::connect(origin).await?).await
        }
    });
    format!("https://localhost:{}", address.port())
}

pub fn on_unix_socket(origin: &Origin, path: &Path) {
    let (listener, origin) = (finish(async { UnixListener::bind(path).unwrap() }), origin.address);
    RUNTIME.spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            tokio::spawn(async move {
                copy_bidirectional(&mut socket, &mut TcpStream::connect(origin).await?).await
            });
        }
    });
}

fn listen<F>(serve: impl Fn(TcpStream) -> F + Send + 'static) -> SocketAddr
where
    F: Future<Output = io::Result<(u64, u64)>> + Send + 'static,
{
    let listener = finish(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    RUNTIME.spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve(socket));
        }
    });
    address
}
