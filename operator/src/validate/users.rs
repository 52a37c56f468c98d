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
    let mut text = String::new();
    for user in &auth.users {
        let invalid = |problem| Invalid::new(format!("spec.auth.users[{}]", user.name), problem);
        if user.name == "default" || user.name.starts_with("redoubt-") {
            return Err(invalid("that name is taken; choose another"));
        }
        let sets_password = |rule: &str| {
            rule.starts_with(['>', '<', '#', '!']) || ["nopass", "resetpass", "reset"].contains(&&*rule.to_lowercase())
        };
        if user.rules.split_whitespace().any(sets_password) {
            return Err(invalid("its rules set or reset a password, which belongs in passwordSecret"));
        }
        let rules: String = user.rules.split_whitespace().map(|rule| format!(" {}", quote(rule))).collect();
        text += &format!("user {} on{rules}\n", quote(&user.name));
    }
    Ok(text)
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
}
