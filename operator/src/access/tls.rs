//! Turns TLS on and off, and replaces certificates and CAs, in steps that break no link.

use serde::{Deserialize, Serialize};

use super::wanted::WantedTls;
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
pub fn next(old: Option<&TlsState>, wanted: Option<&WantedTls>, moment: Moment, has_waited: bool) -> Option<TlsState> {
    let Some(old) = old else { return wanted.map(|wanted| wanted.at(Stage::Offered)) };
    let at = |stage| Some(TlsState { stage, ..old.clone() });
    match (wanted, old.stage) {
        // No link works on an expired certificate, so no pod could confirm a step. Each notices new files by itself.
        (Some(wanted), stage) if old.bundle != wanted.bundle && old.bundle.check(false, moment.now).is_err() => {
            Some(wanted.at(stage))
        }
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
