//! Finding any setting by name, whether it does something here or not.

use redoubt_commands::args::Arg;

use super::{
    Access, Config, SETTINGS, Setting,
    codec::Parsed,
    others::{Other, Values},
};

/// A setting of either sort.
#[derive(Clone, Copy)]
pub enum Known {
    Effective(&'static Setting),
    Other(&'static Other),
}

impl Known {
    pub fn all() -> impl Iterator<Item = Self> {
        SETTINGS.iter().map(Self::Effective).chain(Other::all().map(Self::Other))
    }

    pub fn find(name: &[u8]) -> Option<Self> {
        Self::all().find(|known| known.names().any(|known| name.is(known)))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Effective(setting) => &setting.name,
            Self::Other(other) => other.name,
        }
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let alias = if let Self::Effective(setting) = self { setting.alias } else { None };
        [self.name()].into_iter().chain(alias)
    }

    pub fn access(self) -> Access {
        match self {
            Self::Effective(setting) => setting.access,
            Self::Other(_) => Access::Live,
        }
    }

    /// Whether it only changes what clients are told, so that applications may choose it under `superusers`. The
    /// slow log's length is not among these, since it bounds memory.
    pub fn is_for_applications(self) -> bool {
        matches!(self.name(), "notify-keyspace-events" | "latency-monitor-threshold" | "slowlog-log-slower-than")
    }

    /// Whether its value may be several words.
    pub fn is_list(self) -> bool {
        match self {
            Self::Effective(setting) => setting.is_list,
            Self::Other(other) => {
                matches!(other.values, Values::Text | Values::TitleTemplate | Values::SomeOf(_) | Values::Only { .. })
            }
        }
    }

    /// What to add to a refusal of its value.
    pub fn advice(self) -> String {
        let Self::Effective(Setting { form: Some(form), .. }) = self else { return String::new() };
        format!("; write {form}")
    }

    pub fn is_without_effect(self) -> bool {
        matches!(self, Self::Other(other) if !matches!(other.values, Values::Only { .. }))
    }

    pub fn get(self, config: &Config) -> Vec<u8> {
        match self {
            Self::Effective(setting) => (setting.get)(config),
            Self::Other(other) => config.others.get(other.name).map_or_else(|| other.default.into(), Vec::clone),
        }
    }

    pub fn set(self, config: &mut Config, text: &[u8]) -> Parsed<()> {
        match self {
            Self::Effective(setting) => return (setting.set)(config, text),
            Self::Other(other) => config.others.insert(other.name, other.normalize(text)?),
        };
        Ok(())
    }
}
