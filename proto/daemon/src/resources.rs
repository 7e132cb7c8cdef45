//! What every daemon sets up first: its data folder, its UDP endpoint and its HTTP listener.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use anyhow::Context;
use tokio::net::TcpListener;
use tributary_transport::Endpoint;

use crate::data_dir::DataDir;
use crate::http;
use crate::process::Shutdown;
use crate::settings::CommonFlags;

/// What differs between the daemons.
#[derive(Debug, Clone, Copy)]
pub struct Defaults {
    /// The daemon's name, which is also its default data folder's.
    pub name: &'static str,
    /// Its UDP port, or 0 for any.
    pub udp_port: u16,
    /// Its HTTP port, or 0 for any.
    pub http_port: u16,
    /// The most QUIC connections that it accepts.
    pub max_connections: usize,
}

/// A daemon's hold on the machine.
pub struct DaemonResources {
    /// Its folder, locked for as long as this lives.
    pub data: DataDir,
    /// Its QUIC endpoint.
    pub endpoint: Endpoint,
    /// Its HTTP listener.
    pub listener: TcpListener,
    /// The UDP and HTTP addresses, for the ready line.
    pub addresses: (SocketAddr, SocketAddr),
}

impl DaemonResources {
    /// Takes the folder and the ports that `common` names.
    pub async fn take(
        common: &CommonFlags,
        defaults: Defaults,
        shutdown: &Shutdown,
    ) -> anyhow::Result<Self> {
        Self::take_instance(common, defaults, shutdown, false).await
    }

    /// The same for a daemon that may share its identity with others.
    #[doc(hidden)]
    pub async fn take_instance(
        common: &CommonFlags,
        defaults: Defaults,
        shutdown: &Shutdown,
        shares_identity: bool,
    ) -> anyhow::Result<Self> {
        let data = DataDir::open(common.data.as_deref(), defaults.name)?;
        let secret = shares_identity.then(|| data.instance_secret()).transpose()?;
        let endpoint = Endpoint::bind_instance(
            &data.identity(),
            secret.as_slice().as_flattened(),
            common.listen,
            defaults.udp_port,
            defaults.max_connections,
        )?;
        let listener =
            http::bind(common.http.unwrap_or((Ipv4Addr::LOCALHOST, defaults.http_port).into()))
                .await?;
        let addresses = (
            endpoint.local_address(),
            listener.local_addr().context("cannot read the HTTP address")?,
        );
        if common.exit_with_stdin {
            let shutdown = shutdown.clone();
            std::thread::spawn(move || {
                io::copy(&mut io::stdin(), &mut io::sink()).ok();
                shutdown.request();
            });
        }
        Ok(Self { data, endpoint, listener, addresses })
    }
}
