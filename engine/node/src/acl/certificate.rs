//! Logging a client in as the user that its certificate names, for `tls-auth-clients-user`.

use super::{Context, Denial, Reason, SharedUser};
use crate::prelude::*;

impl Node {
    /// Follows a client's TLS handshake, before any of its requests runs.
    pub fn log_in_by_certificate(&mut self, slot: Slot, names: &[Vec<u8>]) {
        if let Some(user) = self.certified_user(slot, names) {
            let session = &mut self.sessions[slot];
            session.user = user;
            session.state.insert(State::AUTHENTICATED);
        }
    }

    /// The first of the names that is an enabled user. An internal user always needs its password, since whoever can get
    /// a certificate for a client must not gain a member's rights by choosing its name.
    pub(crate) fn certified_user(&mut self, slot: Slot, names: &[impl AsRef<[u8]>]) -> Option<SharedUser> {
        let candidates = names.iter().map(AsRef::as_ref).filter(|name| !self.config.is_internal(name));
        let user = candidates.filter_map(|name| self.acl.user(name)).find(|user| user.borrow().enabled).cloned();
        if let (None, Some(name)) = (&user, names.first()) {
            let denial = Denial { reason: Reason::Certificate, object: Vec::new(), user: name.as_ref().to_vec() };
            self.log_denial(slot, &denial, Context::TopLevel);
        }
        user
    }
}
