//! Which of lapin's errors pass, and how they are put to the user.

use std::io;
use std::time::Duration;

use lapin::ErrorKind;
use lapin::uri::{AMQPScheme, AMQPUri};

use super::Rabbit;
use crate::broker::transport::Fault;

const SETUP_TIMEOUT: Duration = Duration::from_secs(15);

const ACCESS_REFUSED: u16 = 403;
pub(super) const NOT_FOUND: u16 = 404;
pub(super) const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

impl Rabbit {
    /// Names the broker, and never the password.
    pub(super) fn place(&self) -> String {
        let AMQPUri { authority, vhost, .. } = &self.uri;
        format!(
            "RabbitMQ at {}:{}, virtual host {vhost:?}, user {:?}",
            authority.host, authority.port, authority.userinfo.username
        )
    }

    pub(super) fn fault(&self, doing: &str, error: &lapin::Error) -> Fault {
        let message = format!("{}: cannot {doing}: {error}", self.place());
        // This is how rustls reports a handshake that it broke off.
        let is_about_tls = self.uri.scheme == AMQPScheme::AMQPS
            && matches!(error.kind(), ErrorKind::IOError(error) if error.kind() == io::ErrorKind::InvalidData);
        match reply_code(error) {
            // A limit on connections is met in passing, while an old and a new release overlap.
            Some(NOT_ALLOWED) if error.to_string().contains("connection limit") => {
                Fault::Unavailable(message)
            }
            Some(ACCESS_REFUSED | NOT_ALLOWED) => Fault::Denied(format!(
                "{message}. Check the user, the password, the virtual host and the user's permissions"
            )),
            Some(NOT_FOUND) if !self.declares => Fault::Unavailable(format!(
                "{message}. With `existing_topology`, an administrator must create it"
            )),
            // The parser's own text would quote the message.
            _ if matches!(error.kind(), ErrorKind::ParsingError(_)) && doing != "connect" => {
                Fault::Unavailable(format!(
                    "{}: cannot {doing}, because a message in {:?} has a property or a header name that is not UTF-8; \
                 have its sender mended, and take it off the queue",
                    self.place(),
                    self.queue.as_str()
                ))
            }
            _ if is_about_tls => Fault::Denied(format!(
                "{message}. Check the host name and the port, and give a private CA to `ca_certificates`"
            )),
            _ => Fault::Unavailable(message),
        }
    }

    pub(super) async fn in_time<T>(&self, work: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
        let silent = |_| {
            Err(Fault::Unavailable(format!(
                "{}: no answer within {SETUP_TIMEOUT:?}; check the network, and that the queue has a leader",
                self.place()
            )))
        };
        tokio::time::timeout(SETUP_TIMEOUT, work).await.unwrap_or_else(silent)
    }
}

pub(super) fn reply_code(error: &lapin::Error) -> Option<u16> {
    match error.kind() {
        ErrorKind::ProtocolError(error) => Some(error.get_id()),
        _ => None,
    }
}
