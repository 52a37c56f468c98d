//! Users as lines of text, in the config file or in an ACL file.

use std::collections::BTreeSet;

use super::{
    selector::has_spaces,
    user::{BadRule, User},
};
use crate::{
    Host,
    config::{Config, Directive, lines, typos},
};

/// Reads `aclfile`. Its words are split at spaces alone, so that a quote in a password is just a character.
pub fn read(host: &mut dyn Host, config: &Config) -> Result<Vec<User>, String> {
    let path = config.aclfile.display();
    let bytes = host.read_file(&config.aclfile).map_err(|error| format!("cannot read the ACL file {path}: {error}"))?;
    let mut directives = Vec::new();
    for (number, line) in lines::meaningful(&bytes).map_err(|cause| format!("{path}: {cause}"))? {
        let words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).map(<[u8]>::to_vec);
        let directive = Directive::new(format!("{path}:{number}"), words.collect());
        if directive.name != "user" {
            let hint = typos::hint([directive.name.as_bytes()]);
            return Err(format!(
                "{}: the line should start with user keyword followed by the username{hint}",
                directive.place
            ));
        }
        directive.check_for_comment()?;
        directive.warning().inspect(|warning| tracing::warn!("{warning}"));
        directives.push(directive);
    }
    users_from(&directives, config)
}

/// A password is bytes, so one from a file in a legacy code page is not the one that clients will send.
pub fn warn_of_encoding(place: &str, password: &[u8]) {
    if std::str::from_utf8(password).is_err() {
        tracing::warn!(
            "{place}: the password is not UTF-8; unless clients send these very bytes, save the file as UTF-8"
        );
    }
}

/// The keyword that a rule is a slip of.
fn suggestion(rule: &[u8]) -> String {
    const KEYWORDS: [&str; 8] =
        ["allkeys", "allchannels", "allcommands", "nocommands", "nopass", "resetkeys", "resetchannels", "resetpass"];
    let rule = String::from_utf8_lossy(&rule[..rule.len().min(64)]).to_lowercase();
    let near = KEYWORDS.into_iter().find(|keyword| strsim::damerau_levenshtein(&rule, keyword) == 1);
    near.map(|keyword| format!("; did you mean '{keyword}'?")).unwrap_or_default()
}

/// A name may come again from another source, since CONFIG REWRITE writes down the users of includes and flags too.
pub fn users_from(directives: &[Directive], config: &Config) -> Result<Vec<User>, String> {
    let (mut users, mut seen) = (Vec::new(), BTreeSet::new());
    for directive in directives {
        let [name, rules @ ..] = directive.args.as_slice() else { return Err(directive.error("it needs a name")) };
        if has_spaces(name) {
            return Err(directive.error("the name cannot contain spaces or null characters"));
        }
        if !seen.insert((directive.source(), name)) {
            return Err(directive.error(format!("Duplicate user '{}' found", name.escape_ascii())));
        }
        let mut user = User::new(name, config.acl_pubsub_default);
        let rules: Vec<&[u8]> = rules.iter().map(Vec::as_slice).collect();
        for password in rules.iter().filter_map(|rule| rule.strip_prefix(b">")) {
            warn_of_encoding(&directive.place, password);
        }
        user.apply_all(&rules, config.acl_pubsub_default).map_err(|bad| match bad {
            BadRule::Unclosed(rule) => {
                directive.error(format!("Unmatched parenthesis in selector '{}'", rule.escape_ascii()))
            }
            // Anything else might be a password.
            BadRule::Invalid(rule, cause) if b"+-~%&(".contains(&rule[0]) => {
                directive.error(format!("'{}': {cause}", rule.escape_ascii()))
            }
            BadRule::Invalid(rule, cause) => {
                let number = rules.iter().take_while(|earlier| **earlier != rule).count() + 1;
                directive.error(format!("rule {number} after the name: {cause}{}", suggestion(&rule)))
            }
        })?;
        users.push(user);
    }
    Ok(users)
}
