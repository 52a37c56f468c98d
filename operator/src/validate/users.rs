//! Turns `spec.auth` into redis.conf text that holds no secret. The engine judges the rules, on a preflight pod.

use super::Invalid;
use super::config::quote;
use crate::api::Auth;

pub fn render(auth: &Auth) -> Result<String, Invalid> {
    if auth.enabled == Some(false) && auth.password_secret.is_some() {
        return Err(Invalid::new(
            "spec.auth.passwordSecret",
            "with enabled: false nobody needs it; remove one of them",
        ));
    }
    let mut text = auth.rules.as_deref().map(default_user).transpose()?.unwrap_or_default();
    for user in &auth.users {
        let invalid = |problem| Invalid::new(format!("spec.auth.users[{}]", user.name), problem);
        if user.name == "default" {
            return Err(invalid("that name is taken; give the default user's rules in spec.auth.rules"));
        }
        if user.name.starts_with("redoubt-") {
            return Err(invalid("that name is taken; choose another"));
        }
        text += &format!("user {} on{}\n", quote(&user.name), quoted(&user.rules).map_err(invalid)?);
    }
    Ok(text)
}

/// The Secret's `user-passwords` line ends `nopass`, so this line is the same whether or not a password is needed.
fn default_user(rules: &str) -> Result<String, Invalid> {
    let invalid = |problem| Invalid::new("spec.auth.rules", problem);
    let words: Vec<_> = rules.split_whitespace().map(|rule| rule.trim_matches(['(', ')']).to_lowercase()).collect();
    let grants_commands = words.iter().any(|rule| rule.starts_with('+') || rule == "allcommands");
    let grants_names =
        words.iter().any(|rule| rule.starts_with(['~', '%', '&']) || rule == "allkeys" || rule == "allchannels");
    // `-flushall` alone is meant as "all but that", and would lock the application out.
    if !(grants_commands && grants_names) && words != ["-@all"] {
        return Err(invalid("these are all of its rules, so start with what it may do, such as `~* &* +@all`"));
    }
    Ok(format!("user default on nopass{}\n", quoted(rules).map_err(invalid)?))
}

fn quoted(rules: &str) -> Result<String, &'static str> {
    let sets_password = |rule: &str| {
        rule.starts_with(['>', '<', '#', '!']) || ["nopass", "resetpass", "reset"].contains(&&*rule.to_lowercase())
    };
    if rules.split_whitespace().any(sets_password) {
        return Err("its rules set or reset a password, which belongs in passwordSecret");
    }
    Ok(rules.split_whitespace().map(|rule| format!(" {}", quote(rule))).collect())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn rendered(name: &str, rules: &str) -> Result<String, String> {
        let auth = json!({"users": [{"name": name, "rules": rules, "passwordSecret": {"name": "mine"}}]});
        render(&serde_json::from_value(auth).unwrap()).map_err(|invalid| invalid.to_string())
    }

    #[test]
    fn rules_stay_on_their_line_and_hold_no_password() {
        assert_eq!(rendered("app", "~\"a*\n+get\n").unwrap(), "user \"app\" on \"~\\\"a*\" \"+get\"\n");
        for (name, rules) in [("app", "+get >hush"), ("app", "NoPass"), ("default", ""), ("redoubt-operator", "")] {
            assert!(!rendered(name, rules).unwrap_err().contains("hush"));
        }
    }

    #[test]
    fn the_default_users_rules_must_leave_it_something_unless_they_say_so() {
        let rendered = |rules| render(&Auth { rules: Some(String::from(rules)), ..Auth::default() }).ok();
        assert_eq!(rendered("~* +get").unwrap(), "user default on nopass \"~*\" \"+get\"\n");
        assert!(["-@all", "(allkeys +get)"].map(rendered).iter().all(Option::is_some));
        assert_eq!(["", "-flushall", "+@all -flushall", "~* +@all >hush"].map(rendered), [const { None }; 4]);
    }
}
