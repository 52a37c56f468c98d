//! What a member says of itself.

use std::str::FromStr;

use redoubt_base::Millis;

use crate::{Epoch, ReplId};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    Master,
    Replica,
    #[default]
    Fenced,
}

impl Role {
    pub fn name(self) -> &'static str {
        ["master", "replica", "fenced"][self as usize]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    Up,
    Syncing,
    #[default]
    Down,
}

impl LinkState {
    fn name(self) -> &'static str {
        ["up", "syncing", "down"][self as usize]
    }
}

/// `docs/failover-design.md` explains the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub name: String,
    pub run_id: String,
    pub is_managed: bool,
    pub role: Role,
    pub epoch: Epoch,
    pub master: String,
    pub promised: u64,
    pub is_writable: bool,
    pub link: LinkState,
    pub is_synced: bool,
    pub is_warm: bool,
    pub is_durable: bool,
    pub is_loading: bool,
    /// It counts as loading only because a full sync has dropped from memory the data that its files still hold.
    pub is_hollow: bool,
    pub is_stopping: bool,
    pub data_epoch: Epoch,
    pub replid: ReplId,
    pub offset: u64,
    pub keys: u64,
    pub priority: u32,
    pub led: Option<Epoch>,
    pub quiet_millis: Millis,
    pub fed: Vec<String>,
}

impl Status {
    pub fn fields(&self) -> Vec<(&'static str, String)> {
        let flag = |is_set| u8::from(is_set).to_string();
        vec![
            ("name", self.name.clone()),
            ("run-id", self.run_id.clone()),
            ("managed", flag(self.is_managed)),
            ("role", self.role.name().into()),
            ("epoch", self.epoch.to_string()),
            ("master", self.master.clone()),
            ("promised", self.promised.to_string()),
            ("writable", flag(self.is_writable)),
            ("link", self.link.name().into()),
            ("synced", flag(self.is_synced)),
            ("warm", flag(self.is_warm)),
            ("durable", flag(self.is_durable)),
            ("loading", flag(self.is_loading)),
            ("hollow", flag(self.is_hollow)),
            ("stopping", flag(self.is_stopping)),
            ("data-epoch", self.data_epoch.to_string()),
            ("replid", self.replid.to_string()),
            ("offset", self.offset.to_string()),
            ("keys", self.keys.to_string()),
            ("priority", self.priority.to_string()),
            ("led", self.led.map(|epoch| epoch.to_string()).unwrap_or_default()),
            ("quiet-ms", self.quiet_millis.to_string()),
            ("fed", self.fed.join(" ")),
        ]
    }

    /// `words` are fields and values in turn. Fields that a later release adds are passed over.
    pub fn parse(words: &[&[u8]]) -> Option<Self> {
        fn value<T: FromStr>(words: &[&[u8]], field: &str) -> Option<T> {
            let [_, text] = words.as_chunks().0.iter().find(|[name, _]| *name == field.as_bytes())?;
            str::from_utf8(text).ok()?.parse().ok()
        }
        let (text, flag) = (|field| value::<String>(words, field), |field| value(words, field).map(|bit: u8| bit == 1));
        let (role, link) = (text("role")?, text("link")?);
        Some(Self {
            name: text("name")?,
            run_id: text("run-id")?,
            is_managed: flag("managed")?,
            role: [Role::Master, Role::Replica, Role::Fenced].into_iter().find(|known| known.name() == role)?,
            epoch: value(words, "epoch")?,
            master: text("master")?,
            promised: value(words, "promised")?,
            is_writable: flag("writable")?,
            link: [LinkState::Up, LinkState::Syncing, LinkState::Down]
                .into_iter()
                .find(|known| known.name() == link)?,
            is_synced: flag("synced")?,
            is_warm: flag("warm")?,
            is_durable: flag("durable")?,
            is_loading: flag("loading")?,
            is_hollow: flag("hollow") == Some(true),
            is_stopping: flag("stopping")?,
            data_epoch: value(words, "data-epoch")?,
            replid: ReplId::parse(text("replid")?.as_bytes())?,
            offset: value(words, "offset")?,
            keys: value(words, "keys")?,
            priority: value(words, "priority")?,
            led: value(words, "led"),
            quiet_millis: value::<Millis>(words, "quiet-ms")?.max(0),
            fed: text("fed").unwrap_or_default().split_whitespace().map(String::from).collect(),
        })
    }
}
