//! What members and other sentinels say when they are polled.

use redoubt_base::Millis;
use redoubt_resp::Frame;

use crate::{
    instance::Role,
    terms::{self, Address, Epoch, MAX_PERIOD, field, lossy, number},
};

/// The reply to MEMBER STATUS.
pub struct Status {
    pub asked_at: Millis,
    pub run_id: String,
    pub is_managed: bool,
    pub role: Role,
    pub epoch: Epoch,
    pub master: Option<Address>,
    pub promised: u64,
    pub is_linked: bool,
    pub is_synced: bool,
    pub is_warm: bool,
    pub is_loading: bool,
    pub is_stopping: bool,
    pub offset: i64,
    pub priority: i64,
    pub quiet_millis: Millis,
}

impl Status {
    pub fn parse(reply: &Frame, asked_at: Millis) -> Option<Self> {
        let flag = |name| field(reply, name) == b"1";
        let count = |name| number(field(reply, name), 0, i64::MAX).unwrap_or(0);
        Some(Self {
            asked_at,
            run_id: terms::id(field(reply, "run-id"))?,
            is_managed: flag("managed"),
            role: match field(reply, "role") {
                b"master" => Role::Master,
                b"replica" => Role::Replica,
                _ => Role::Fenced,
            },
            epoch: Epoch::parse(field(reply, "epoch"))?,
            master: Address::parse(field(reply, "master")),
            promised: terms::term(field(reply, "promised"))?,
            is_linked: field(reply, "link") == b"up",
            is_synced: flag("synced"),
            is_warm: flag("warm"),
            is_loading: flag("loading"),
            is_stopping: flag("stopping"),
            offset: count("offset"),
            priority: count("priority"),
            quiet_millis: count("quiet-ms").min(MAX_PERIOD),
        })
    }

    pub fn leads(&self, epoch: Epoch) -> bool {
        self.is_managed && self.role == Role::Master && self.epoch == epoch
    }
}

/// The reply to SENTINEL VIEW and SENTINEL VOTE.
pub struct View {
    pub id: String,
    pub epoch: Epoch,
    pub master: Option<Address>,
    /// The last term that it voted in.
    pub promised: u64,
    pub finds_down: bool,
    /// The term that it stands for or leads, or 0.
    pub electing: u64,
    pub waiting_for: String,
    /// How long ago each member was last known to be in sync.
    pub in_sync: Vec<(Address, Millis)>,
    /// What may be left of its grant, if it has just given its vote.
    pub vote: Option<Millis>,
}

impl View {
    pub fn parse(reply: &Frame) -> Option<Self> {
        let sighting = |text: &[u8]| {
            let at = text.iter().position(|byte| *byte == b'=')?;
            Some((Address::parse(&text[..at])?, number(&text[at + 1..], 0, MAX_PERIOD)?))
        };
        Some(Self {
            id: terms::id(field(reply, "id"))?,
            epoch: Epoch::parse(field(reply, "epoch"))?,
            master: Address::parse(field(reply, "master")),
            promised: terms::term(field(reply, "promised"))?,
            finds_down: field(reply, "down") == b"1",
            electing: terms::term(field(reply, "electing"))?,
            waiting_for: lossy(field(reply, "waiting-for")),
            in_sync: field(reply, "in-sync").split(|byte| *byte == b' ').filter_map(sighting).collect(),
            vote: number(field(reply, "wait-ms"), 0, MAX_PERIOD),
        })
    }

    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let mut fields = vec![
            ("id", self.id.clone()),
            ("epoch", self.epoch.to_string()),
            ("master", terms::spaced(&self.master)),
            ("promised", self.promised.to_string()),
            ("down", u8::from(self.finds_down).to_string()),
            ("electing", self.electing.to_string()),
            ("waiting-for", self.waiting_for.clone()),
            ("in-sync", terms::spaced(self.in_sync.iter().map(|(name, ago)| format!("{name}={ago}")))),
        ];
        fields.extend(self.vote.map(|millis| ("wait-ms", millis.to_string())));
        fields
    }
}
