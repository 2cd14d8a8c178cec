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

pub struct Sockets {
    pub callers: TcpListener,
    pub admin: Option<TcpListener>,
    pub are_inherited: bool,
}

impl Sockets {
    /// The first inherited socket is for callers, and the second for the admin listener.
    pub fn open(policy: &Policy, mut inherited: listenfd::ListenFd) -> Result<Self, Failure> {
        let mut take = |index| {
            let taken = inherited.take_tcp_listener(index);
            taken.map_err(|error| Failure(format!("cannot use the socket in LISTEN_FDS: {error}")))
        };
        let (callers, admin) = (take(0)?, take(1)?);
        let are_inherited = callers.is_some();
        let callers = callers.map_or_else(|| bind(policy.listen.address.0, "--listen"), Ok)?;
        let admin = match (admin, policy.admin) {
            (_, AdminAddress::Off) => None,
            (Some(admin), _) => Some(admin),
            (None, AdminAddress::At(address)) => Some(bind(address.0, "--admin")?),
            (None, AdminAddress::Unset) => bind(AdminAddress::USUAL.0, "--admin")
                .inspect_err(|Failure(cause)| warn!("there is no admin listener: {cause}"))
                .ok(),
        };
        for listener in admin.iter().chain([&callers]) {
            listener.set_nonblocking(true)?;
        }
        Ok(Self { callers, admin, are_inherited })
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        let admin = self.admin.as_ref().map(TcpListener::try_clone).transpose()?;
        Ok(Self { callers: self.callers.try_clone()?, admin, ..*self })
    }

    /// Turns this process into `successor`, with the sockets still open. Returns only on failure.
    pub fn hand_over(&self, mut successor: Command) -> io::Error {
        match self.line_up() {
            Ok(passed) => successor
                .env("LISTEN_PID", std::process::id().to_string())
                .env("LISTEN_FDS", passed.len().to_string())
                .env("LISTEN_FDS_FIRST_FD", passed[0].as_raw_fd().to_string())
                .exec(),
            Err(error) => error,
        }
    }

    /// Copies of the sockets under neighbouring numbers, which stay open across an exec.
    fn line_up(&self) -> io::Result<Vec<OwnedFd>> {
        let mut passed = vec![fcntl_dupfd_cloexec(&self.callers, 3)?];
        while let (Some(admin), [first]) = (&self.admin, &passed[..]) {
            let wanted = first.as_raw_fd() + 1;
            let second = fcntl_dupfd_cloexec(admin, wanted)?;
            if second.as_raw_fd() == wanted {
                passed.push(second);
            } else {
                passed = vec![fcntl_dupfd_cloexec(&self.callers, wanted)?];
            }
        }
        passed.iter().try_for_each(|socket| fcntl_setfd(socket, FdFlags::empty()))?;
        Ok(passed)
    }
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
