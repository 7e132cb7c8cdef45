//! Reads an input's bytes into a bounded queue: pipes on a thread, sockets in a task.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::thread;

use anyhow::{Context, bail, ensure};
use socket2::{Domain, Socket, Type};
use tokio::net::{UdpSocket, lookup_host};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::Input;

const READ_BYTES: usize = 64 << 10;
/// A pipe's writer can wait, so little is read ahead.
const QUEUED_READS: usize = 16;
/// A sender of datagrams cannot: this is 6 MB of the usual size.
const QUEUED_DATAGRAMS: usize = 4096;
/// Longer datagrams take several places in the queue, which so has a bound in bytes.
const PLACE_BYTES: usize = 2048;
/// Encoders send a key frame in one burst. The system may grant less.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

/// One read, or one datagram.
pub(super) struct Chunk {
    pub(super) bytes: Vec<u8>,
    pub(super) sender: Option<SocketAddr>,
}

/// Closes when the input ends.
pub(super) type Chunks = mpsc::Receiver<io::Result<Chunk>>;

/// Starts reading. Returns the input with the port that it got.
pub(super) async fn start(
    input: &Input,
    tasks: &mut JoinSet<()>,
) -> anyhow::Result<(Input, Chunks)> {
    let chunks = match input {
        Input::Standard => {
            ensure!(
                !io::stdin().is_terminal(),
                "standard input is a terminal: pipe MPEG-TS in, as in `ffmpeg -re -i film.mp4 \
                 -c copy -f mpegts - | peerd broadcast NAME`, or give --input udp://HOST:PORT"
            );
            read_on_thread(|| Ok(io::stdin()))?
        }
        Input::Path(path) => {
            let found = fs::metadata(path).with_context(|| {
                format!(
                    "cannot read {input} (make a named pipe with mkfifo, or give udp://HOST:PORT)"
                )
            })?;
            ensure!(!found.is_dir(), "{input} is a folder: give a named pipe or udp://HOST:PORT");
            let path = path.clone();
            read_on_thread(|| File::open(path))?
        }
        Input::Udp { host, port } => {
            let socket = listen(host, *port).await.context(format!("cannot listen on {input}"))?;
            let address = socket.local_addr()?;
            let bound = Input::Udp { host: address.ip().to_string(), port: address.port() };
            tracing::info!("listening for MPEG-TS on {bound}");
            let (queue, chunks) = mpsc::channel(QUEUED_DATAGRAMS);
            tasks.spawn(receive(socket, queue));
            return Ok((bound, chunks));
        }
    };
    Ok((input.clone(), chunks))
}

/// Nothing waits for the thread, so a silent writer cannot keep the process from exiting. Opening
/// happens there too, since a named pipe opens only once it has a writer.
fn read_on_thread<R: Read>(
    open: impl FnOnce() -> io::Result<R> + Send + 'static,
) -> io::Result<Chunks> {
    let (queue, chunks) = mpsc::channel(QUEUED_READS);
    thread::Builder::new().name("input".into()).spawn(move || {
        if let Err(error) = open().and_then(|source| read(source, &queue)) {
            drop(queue.blocking_send(Err(error)));
        }
    })?;
    Ok(chunks)
}

fn read(mut source: impl Read, queue: &mpsc::Sender<io::Result<Chunk>>) -> io::Result<()> {
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let bytes = match source.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            length => buffer[..length?].to_vec(),
        };
        if bytes.is_empty() || queue.blocking_send(Ok(Chunk { bytes, sender: None })).is_err() {
            return Ok(());
        }
    }
}

async fn listen(host: &str, port: u16) -> anyhow::Result<UdpSocket> {
    // Encoders take "localhost" for IPv4 more often than not.
    let address = lookup_host((host, port)).await?.min_by_key(SocketAddr::is_ipv6);
    let address = address.context("the host has no address")?;
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    // Some systems cap the size, and others refuse what is too large.
    let mut sizes = (0..6).map(|halvings| RECEIVE_BUFFER_BYTES >> halvings);
    _ = sizes.find(|&size| socket.set_recv_buffer_size(size).is_ok());
    socket.set_reuse_address(address.ip().is_multicast())?;
    socket.set_nonblocking(true)?;
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!("the port is already in use; stop what uses it, or choose another")
        }
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => {
            bail!("this machine has no such address; give the one that the encoder sends to")
        }
        outcome => outcome?,
    }
    let joined = match address.ip() {
        IpAddr::V4(ip) if ip.is_multicast() => {
            socket.join_multicast_v4(&ip, &Ipv4Addr::UNSPECIFIED)
        }
        IpAddr::V6(ip) if ip.is_multicast() => socket.join_multicast_v6(&ip, 0),
        _ => Ok(()),
    };
    joined.context("cannot join the multicast group; check that there is a route to it")?;
    Ok(UdpSocket::from_std(socket.into())?)
}

async fn receive(socket: UdpSocket, queue: mpsc::Sender<io::Result<Chunk>>) {
    let mut buffer = vec![0; READ_BYTES];
    loop {
        let (length, sender) = match socket.recv_from(&mut buffer).await {
            Ok(received) => received,
            Err(error) => return drop(queue.send(Err(error)).await),
        };
        // Even parts, so that none is too short to be recognised as packets.
        let part_bytes = length.div_ceil(length.div_ceil(PLACE_BYTES).max(1)).max(1);
        for part in buffer[..length].chunks(part_bytes) {
            if queue.send(Ok(Chunk { bytes: part.to_vec(), sender: Some(sender) })).await.is_err() {
                return;
            }
        }
    }
}
