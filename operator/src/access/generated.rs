//! The secrets that the operator makes up for an instance, and their rotation.

use super::{Access, Moment, Seeds, Wanted};
use crate::password::{Password, Seed};

#[derive(Clone, Debug, PartialEq)]
pub struct Generated {
    /// The default user's, unless the spec gives another.
    pub password: Password,
    pub seeds: Seeds,
}

impl Generated {
    /// Neither part says anything about the other, as long as `random` is not kept.
    pub fn from_random(random: &Password) -> Self {
        Self { password: random.derive("password"), seeds: Seeds::new(Seed::from(random.derive("seed"))) }
    }

    /// The next step after `old`, the record that has these secrets. A rotation takes its new ones from `random`.
    pub fn next(&self, old: &Access, wanted: &Wanted, moment: Moment, random: &Password) -> Self {
        let fresh = Self::from_random(random);
        if wanted.rotation.is_some() && wanted.rotation != old.rotation {
            return Self { password: fresh.password, seeds: self.seeds.replacing_with(fresh.seeds.used) };
        }
        let seeds = if self.seeds.follow_from(&self.password) {
            self.seeds.replacing_with(fresh.seeds.used)
        } else if moment.is_loaded {
            // A Job reads its password once, and may connect again at any time.
            self.seeds.advanced(old.has_waited(wanted, moment.now) && !moment.has_job)
        } else {
            self.seeds.clone()
        };
        Self { password: self.password.clone(), seeds }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::fixtures::identity;
    use crate::observed::Observed;
    use crate::password::REPLICATION_USER;

    /// An instance whose pods take a second to load each step.
    struct Journey {
        generated: Generated,
        access: Access,
        wanted: Wanted,
        now: i64,
        is_loaded: bool,
        has_job: bool,
        /// The password in the connection Secret.
        given: String,
    }

    impl Journey {
        fn new(generated: Generated, rotation: Option<&str>) -> Self {
            let spec = serde_json::from_value(json!({"auth": {"overlap": "10s"}})).unwrap();
            let wanted = Wanted::of(&identity(), &spec, &Observed::default(), 0).unwrap().with_rotation(rotation);
            let access = Access::next(None, &wanted, &generated, Moment { is_loaded: false, has_job: false, now: 0 });
            let given = generated.password.expose().into();
            Self { generated, access, wanted, now: 0, is_loaded: true, has_job: false, given }
        }

        fn accepted(&self) -> Vec<Password> {
            self.generated.seeds.passwords_of(&identity(), REPLICATION_USER)
        }

        /// Returns how often the terms changed. Pods and clients that are a step apart must accept each other.
        fn run(&mut self, seconds: i64) -> usize {
            let mut changes = 0;
            for _ in 0..seconds {
                self.now += 1;
                let moment = Moment { is_loaded: self.is_loaded, has_job: self.has_job, now: self.now };
                let (earlier, earlier_terms) = (self.accepted(), self.access.terms.clone());
                self.generated = self.generated.next(&self.access, &self.wanted, moment, &random());
                self.access = Access::next(Some(&self.access), &self.wanted, &self.generated, moment);
                assert!(earlier.contains(&self.accepted()[0]) && self.accepted().contains(&earlier[0]));

                self.given = self.access.password_to_give(Some(self.given.as_bytes())).unwrap().into();
                for login in [&earlier_terms, &self.access.terms].map(|terms| &terms.logins["default"]) {
                    assert!(
                        login.current.iter().chain(&login.retired).any(|it| *it == super::super::hash(&self.given))
                    );
                }
                self.is_loaded = earlier_terms == self.access.terms;
                changes += usize::from(!self.is_loaded);
            }
            changes
        }
    }

    fn random() -> Password {
        Password::generate().unwrap()
    }

    #[test]
    fn each_new_value_of_the_annotation_replaces_every_secret_once() {
        let first = Generated::from_random(&random());
        let mut journey = Journey::new(first.clone(), Some("at birth"));
        assert_eq!(journey.run(30), 0);
        let old = journey.accepted().remove(0);

        journey.wanted.rotation = Some("again".into());
        assert_eq!(journey.run(10), 2);
        assert!(journey.given != first.password.expose() && journey.accepted()[1..] == [old.clone()]);
        assert_eq!(journey.run(30), 1);
        assert!(!journey.accepted().contains(&old) && journey.access.terms.logins["default"].retired.is_empty());

        for request in [None, Some("again")] {
            journey.wanted.rotation = request.map(String::from);
            assert_eq!(journey.run(30), 0);
        }
    }

    #[test]
    fn rotations_may_interrupt_one_another_at_any_step() {
        for seconds in 1..20 {
            let mut journey = Journey::new(Generated::from_random(&random()), None);
            for request in ["one", "two", "three"] {
                journey.wanted.rotation = Some(request.into());
                journey.run(seconds);
            }
            journey.run(30);
            assert_eq!((journey.accepted().len(), &*journey.given), (1, journey.generated.password.expose()));
        }
    }

    #[test]
    fn a_seed_that_is_the_applications_password_is_replaced_and_lasts_while_a_job_runs() {
        let password = random();
        let seeds = Seeds::new(Seed::from(password.clone()));
        let mut journey =
            Journey { has_job: true, ..Journey::new(Generated { password: password.clone(), seeds }, None) };
        let old = journey.accepted().remove(0);
        assert_eq!((journey.run(60), &journey.accepted()[1..]), (2, &[old.clone()][..]));
        journey.has_job = false;
        assert_eq!(journey.run(2), 1);
        assert!(!journey.accepted().contains(&old) && journey.given == password.expose());
    }
}
