//! The listening sockets: bound here, or inherited by systemd's socket activation protocol, and
//! handed on in the same way to a new binary.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::io::{FdFlags, fcntl_dupfd_cloexec, fcntl_setfd};
use socket2::{Domain, Socket, Type};
use tracing::warn;

use super::Failure;
use crate::policy::{AdminAddress, Policy};

/// Connections wait here while the binary is replaced. The kernel lowers it to `somaxconn`.
const BACKLOG: i32 = 65_535;

/// In `LISTEN_FDNAMES`, which systemd sets from `FileDescriptorName=`.
const ADMIN_NAME: &str = "admin";
const CALLERS_NAME: &str = "callers";

/// What the proxy listens on.
pub struct Sockets {
    /// At least one.
    pub callers: Vec<TcpListener>,
    pub admin: Option<TcpListener>,
    pub are_inherited: bool,
}

impl Sockets {
    /// Binds the policy's address for each listener that no inherited socket is for.
    pub fn open(policy: &Policy, mut inherited: listenfd::ListenFd) -> Result<Self, Failure> {
        let taken =
            (0..inherited.len()).map(|index| inherited.take_tcp_listener(index).transpose());
        let mut callers = (taken.flatten().collect::<io::Result<Vec<_>>>())
            .map_err(|error| Failure(format!("cannot use the socket in LISTEN_FDS: {error}")))?;
        let are_inherited = !callers.is_empty();
        let admin = find_admin(&callers)?.map(|index| callers.remove(index));
        if callers.is_empty() {
            callers.push(bind(policy.listen.address.0, "--listen")?);
        }
        let admin = match (admin, policy.admin) {
            (None, AdminAddress::Off) => None,
            (Some(unused), AdminAddress::Off) => {
                warn!(
                    "`admin` is off, so the inherited socket on {} is not served; remove it, or \
                     name it `{CALLERS_NAME}` with FileDescriptorName=",
                    unused.local_addr()?
                );
                None
            }
            (Some(admin), _) => Some(admin),
            (None, AdminAddress::At(address)) => Some(bind(address.0, "--admin")?),
            (None, AdminAddress::Unset) => bind(AdminAddress::USUAL.0, "--admin")
                .inspect_err(|Failure(cause)| warn!("there is no admin listener: {cause}"))
                .ok(),
        };
        for listener in admin.iter().chain(&callers) {
            listener.set_nonblocking(true)?;
        }
        Ok(Self { callers, admin, are_inherited })
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        let admin = self.admin.as_ref().map(TcpListener::try_clone).transpose()?;
        let callers = self.callers.iter().map(TcpListener::try_clone).collect::<Result<_, _>>()?;
        Ok(Self { callers, admin, ..*self })
    }

    /// Turns this process into `successor`, with the sockets still open. Returns only on failure.
    pub fn hand_over(&self, mut successor: Command) -> io::Error {
        let mut named: Vec<_> = self.callers.iter().map(|socket| (socket, CALLERS_NAME)).collect();
        // A binary that reads no names takes the second socket for the admin listener.
        named.splice(1..1, self.admin.iter().map(|socket| (socket, ADMIN_NAME)));
        let (sockets, names): (Vec<_>, Vec<_>) = named.into_iter().unzip();
        match duplicate_in_sequence(&sockets) {
            Ok(passed) => successor
                .env("LISTEN_PID", std::process::id().to_string())
                .env("LISTEN_FDS", passed.len().to_string())
                .env("LISTEN_FDNAMES", names.join(":"))
                .env("LISTEN_FDS_FIRST_FD", passed[0].as_raw_fd().to_string())
                .exec(),
            Err(error) => error,
        }
    }
}

/// The inherited socket that is named `admin`. If none is, the first that is on another port than
/// the first socket and is not named `callers`.
fn find_admin(inherited: &[TcpListener]) -> Result<Option<usize>, Failure> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let is_named = |index, name| names.split(':').nth(index) == Some(name);
    let mut named = (0..inherited.len()).filter(|&index| is_named(index, ADMIN_NAME));
    match (named.next(), named.next()) {
        (None, _) => {}
        (admin, None) => return Ok(admin),
        _ => {
            let advice = "give the admin listener one, in a socket unit of its own";
            return Err(Failure(format!("several inherited sockets are named `admin`; {advice}")));
        }
    }
    let ports = inherited.iter().map(|socket| Ok(socket.local_addr()?.port()));
    let ports = ports.collect::<io::Result<Vec<_>>>()?;
    Ok((1..ports.len()).find(|&index| ports[index] != ports[0] && !is_named(index, CALLERS_NAME)))
}

/// Copies of the sockets under consecutive numbers, which stay open across an exec.
fn duplicate_in_sequence(sockets: &[&TcpListener]) -> io::Result<Vec<OwnedFd>> {
    let (mut copies, mut wanted) = (Vec::new(), 3);
    while let Some(socket) = sockets.get(copies.len()) {
        let copy = fcntl_dupfd_cloexec(socket, wanted)?;
        if copy.as_raw_fd() == wanted {
            copies.push(copy);
            wanted += 1;
        } else {
            // That number is taken, so the sequence starts again at the next free one.
            copies.clear();
            wanted = copy.as_raw_fd();
        }
    }
    copies.iter().try_for_each(|copy| fcntl_setfd(copy, FdFlags::empty()))?;
    Ok(copies)
}

fn bind(address: SocketAddr, flag: &str) -> Result<TcpListener, Failure> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        io::Result::Ok(socket.into())
    };
    listen().map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::AddrInUse => "the port is in use".into(),
            ErrorKind::AddrNotAvailable => "this machine does not have that address".into(),
            _ => error.to_string(),
        };
        Failure(format!("cannot listen on {address}: {cause}; choose another with {flag}"))
    })
}
