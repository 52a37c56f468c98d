//! How a link logs in, and how the server proves first that it is the member that was meant.

use hmac::{Hmac, KeyInit, Mac};
use redoubt_base::words::hex;
use redoubt_resp::{Frame, Reply};
use sha2::{Digest, Sha256};

use super::{Target, outcome};
use crate::{Host, acl::random_hex};

#[derive(Clone)]
pub enum Login {
    None,
    /// AUTH, with the password alone if the user is empty.
    Auth {
        user: Vec<u8>,
        password: Vec<u8>,
    },
    /// MEMBER PROVE, then MEMBER LOGIN.
    Proven {
        user: Vec<u8>,
        password: Vec<u8>,
    },
}

#[derive(PartialEq, Eq)]
pub enum Greeting {
    Connecting,
    /// With the proof that is expected.
    Proving(String),
    LoggingIn,
    Done,
}

/// What only the server of this name, with a user whose password has this SHA-256, can say.
pub fn proof(password_hash: &[u8], nonce: &[u8], name: &str) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(password_hash).expect("HMAC takes a key of any length");
    let digest = mac.chain_update(nonce).chain_update(" ").chain_update(name).finalize().into_bytes();
    hex(&digest)
}

impl Greeting {
    /// Takes the reply to the last step, if there was one, and gives what to send next.
    pub fn advance(&mut self, target: &Target, reply: Option<Frame>, host: &mut dyn Host) -> Result<Reply, String> {
        let (reply, mut request) = (reply.map(outcome).transpose()?, Reply::default());
        let name = format!("{}:{}", target.host, target.port);
        *self = match (&*self, &target.login) {
            (Self::Connecting, Login::Auth { user, password }) => {
                let user = Some(user.as_slice()).filter(|user| !user.is_empty());
                request.bulks([&b"AUTH"[..]].into_iter().chain(user).chain([password.as_slice()]).collect::<Vec<_>>());
                Self::LoggingIn
            }
            (Self::Connecting, Login::Proven { user, password }) => {
                let nonce = random_hex(host, 32);
                request.bulks([b"MEMBER", &b"PROVE"[..], user, nonce.as_bytes()]);
                Self::Proving(proof(&Sha256::digest(password), nonce.as_bytes(), &name))
            }
            (Self::Proving(expected), Login::Proven { user, password }) => {
                if !reply.iter().flat_map(Frame::items).any(|given| given.text() == Some(expected.as_bytes())) {
                    return Err(format!("the server at that address is not this instance's {name}"));
                }
                request.bulks([b"MEMBER", &b"LOGIN"[..], user, password]);
                Self::LoggingIn
            }
            _ => Self::Done,
        };
        Ok(request)
    }
}
