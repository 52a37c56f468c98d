//! What a user asks for by annotating the resource.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::ObjectMeta;

use super::Invalid;
use crate::names::{FORCE_ELECTION, PAUSED, PREFIX, RESTART, ROTATE_PASSWORDS, SWITCHOVER, annotation};

const KNOWN: [&str; 5] = [PAUSED, RESTART, SWITCHOVER, FORCE_ELECTION, ROTATE_PASSWORDS];
const MAX_BYTES: usize = 128;

#[derive(Debug, Default)]
pub struct Requests<'a> {
    pub restart: Option<&'a str>,
    pub switchover: Option<&'a str>,
    pub rotation: Option<&'a str>,
}

impl<'a> Requests<'a> {
    /// A misspelt name is an error, since its owner would otherwise rely on a pause that never began.
    pub fn of(meta: &'a ObjectMeta) -> Result<Self, Invalid> {
        let invalid = |name: &str, problem: String| Invalid::new(format!("annotation {name}"), problem);
        for (name, value) in meta.annotations.iter().flatten().filter(|(name, _)| name.starts_with(PREFIX)) {
            if !KNOWN.contains(&name.as_str()) {
                return Err(invalid(name, format!("it is none of {}", KNOWN.join(", "))));
            }
            if value.len() > MAX_BYTES {
                return Err(invalid(name, format!("its value has more than {MAX_BYTES} bytes")));
            }
        }
        pause(meta).ok_or_else(|| invalid(PAUSED, "its value must be true or false".into()))?;
        let given = |name| annotation(meta, name).filter(|value| !value.is_empty());
        Ok(Self { restart: given(RESTART), switchover: given(SWITCHOVER), rotation: given(ROTATE_PASSWORDS) })
    }

    /// A mistake in another annotation does not end a pause.
    pub fn is_paused(meta: &ObjectMeta) -> bool {
        pause(meta) == Some(true)
    }
}

fn pause(meta: &ObjectMeta) -> Option<bool> {
    match annotation(meta, PAUSED).map(str::to_lowercase).as_deref() {
        Some("true" | "yes") => Some(true),
        Some("false" | "no") | None => Some(false),
        Some(_) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::names::labels;

    #[test]
    fn a_pause_is_never_misread_in_silence() {
        let is_paused = |name, value| {
            let meta = ObjectMeta { annotations: Some(labels([(name, value)])), ..ObjectMeta::default() };
            Requests::of(&meta).ok().map(|_| Requests::is_paused(&meta))
        };
        assert_eq!(["True", "false", "1"].map(|value| is_paused(PAUSED, value)), [Some(true), Some(false), None]);
        assert_eq!(
            ["redoubt.dev/pause", "example.com/paused"].map(|name| is_paused(name, "true")),
            [None, Some(false)]
        );
        let annotations = Some(labels([(PAUSED, "true"), ("redoubt.dev/restrat", "1")]));
        assert!(Requests::is_paused(&ObjectMeta { annotations, ..ObjectMeta::default() }));
    }
}
