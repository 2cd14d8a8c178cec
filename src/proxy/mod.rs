//! The data plane: it accepts callers' connections and relays their requests to the origin. It
//! knows no limit arithmetic.
//!
//! A [`Proxy`] runs one `Worker` thread per core, each with its own runtime and origin pool. Each
//! part imports only from those after it:
//!
//! | Part | Job |
//! |---|---|
//! | `server` | Starts, drains and stops the workers |
//! | `listener` | Accepts connections and reads request heads from them |
//! | `exchange` | Takes one request through the gate, to the origin and back |
//! | `worker`, `in_flight`, `interrupt` | The state that the requests on one thread share |
//! | `origin` | Connecting, pooling and the circuit breaker |
//! | `http1`, `http2` | Each protocol's bodies, and its client side |
//! | `transport` | The traits that hide the protocol, timeouts and buffers |

mod exchange;
mod http1;
mod http2;
mod in_flight;
mod interrupt;
mod listener;
mod origin;
mod server;
mod transport;
mod worker;

pub use server::Proxy;
pub use worker::Stop;
