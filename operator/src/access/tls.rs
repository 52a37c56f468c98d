//! Turns TLS on and off, and replaces certificates and CAs, in steps that break no link.

use serde::{Deserialize, Serialize};

use super::wanted::{Wanted, WantedTls};
use super::{Bundle, Moment};

#[derive(Serialize, Deserialize, Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// The port takes both kinds of connection, and the pods' links are plain.
    Offered,
    /// The links are encrypted, and clients are told to follow.
    Used,
    Required,
    /// As `Used`, on the way back. Some pods may still require TLS.
    Easing,
}

#[derive(Serialize, Deserialize, Clone, PartialEq)]
pub struct TlsState {
    pub stage: Stage,
    pub bundle: Bundle,
    pub checks_clients: bool,
}

/// `has_waited` means that clients have had their time to follow `old`.
pub fn next(old: Option<&TlsState>, wanted: &Wanted, moment: Moment, has_waited: bool) -> Option<TlsState> {
    let (stand_in, wanted) = (wanted.stand_in.as_ref(), wanted.tls.as_ref());
    let Some(old) = old else { return wanted.map(|wanted| wanted.at(Stage::Offered)) };
    // A clock that was set back makes our own certificate invalid too, and there is then nothing better to go to.
    let is_valid = |wanted: &WantedTls| wanted.bundle.check(false, moment.now).is_ok();
    if let Some(stand_in) = stand_in.filter(|_| wanted.is_none_or(is_valid)) {
        return Some(after_expiry(old, wanted, stand_in, moment));
    }
    let at = |stage| Some(TlsState { stage, ..old.clone() });
    match (wanted, old.stage) {
        (_, stage) if !moment.is_loaded => at(stage),
        (None, Stage::Required) => at(Stage::Easing),
        (None, Stage::Easing | Stage::Used) => at(Stage::Offered),
        (None, Stage::Offered) => at(Stage::Offered).filter(|_| !has_waited),
        (Some(_), Stage::Offered) => at(Stage::Used),
        (Some(_), Stage::Used) if !has_waited => at(Stage::Used),
        (Some(_), Stage::Used | Stage::Easing) => at(Stage::Required),
        // A certificate may be unfit for clients, and the links and the operator show it as theirs. So the check of
        // clients ends before the certificate changes, and begins after.
        (Some(wanted), Stage::Required) if old.checks_clients && !wanted.checks_clients => {
            Some(TlsState { checks_clients: false, ..old.clone() })
        }
        (Some(wanted), Stage::Required) => {
            let is_shown = old.bundle.certificate == wanted.bundle.certificate;
            let checks_clients = if is_shown { wanted.checks_clients } else { old.checks_clients };
            Some(TlsState {
                stage: Stage::Required,
                bundle: next_bundle(&old.bundle, wanted, has_waited),
                checks_clients,
            })
        }
    }
}

/// No link works on an expired certificate, so no pod could confirm a step. Each notices new files by itself, but keeps
/// its settings until the operator gets in to ask for a reload. So the files alone must let the operator in.
fn after_expiry(old: &TlsState, wanted: Option<&WantedTls>, stand_in: &Bundle, moment: Moment) -> TlsState {
    let trusting_it = |bundle: &Bundle| format!("{}{}", bundle.authorities, stand_in.authorities);
    let Some(wanted) = wanted else {
        return TlsState { bundle: Bundle { authorities: trusting_it(&old.bundle), ..stand_in.clone() }, ..*old };
    };
    let mut next = wanted.at(old.stage);
    let may_check_clients = old.checks_clients || !moment.is_loaded;
    if may_check_clients && wanted.bundle.check_as_client(moment.now).is_err() {
        (next.bundle.authorities, next.bundle.client) = (trusting_it(&wanted.bundle), stand_in.client.clone());
    }
    next
}

/// Trusts both CAs, then shows the new certificate, then drops the old CA. Clients learn of a CA of our own from the
/// connection Secret, so they get time for that too.
fn next_bundle(old: &Bundle, wanted: &WantedTls, has_waited: bool) -> Bundle {
    let new = &wanted.bundle;
    match () {
        () if !old.authorities.contains(&new.authorities) => {
            Bundle { authorities: format!("{}{}", new.authorities, old.authorities), ..old.clone() }
        }
        () if old.certificate == new.certificate && has_waited => new.clone(),
        () if wanted.is_own && old.authorities != new.authorities && !has_waited => old.clone(),
        () => Bundle { authorities: old.authorities.clone(), ..new.clone() },
    }
}
