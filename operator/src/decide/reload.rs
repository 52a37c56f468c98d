//! Brings changed settings, passwords and certificates to running pods.
//!
//! A pod's annotation `LOADED` has the digests of the two files that its server runs on. To change them, the operator
//! first marks the pod as awaiting others, which also makes the kubelet refresh the files. It then asks the server to
//! reload, until the files have arrived. So a container that restarts at any point reads what the others run on.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

use super::plan::Object;
use super::{Action, Progress, Run, Templates, health, rollout};
use crate::access;
use crate::build::{self, AUTH_FILE, PROXY_AUTH_FILE, SENTINEL_AUTH_FILE, Template};
use crate::names::{CONFIG, LOADED, Labels, annotation, labels};
use crate::observed::{Group, Observed};

const AWAITING: &str = "awaiting ";

struct Server<'a> {
    pod: &'a Pod,
    answers: bool,
    auth: &'a [u8],
    /// The config of the accepted template, unless the pod is to be restarted for that.
    next: Option<&'a str>,
    is_master: bool,
}

impl<'a> Server<'a> {
    fn new(group: &'a Group, ordinal: usize, pod: &'a Pod, auth: &'a [u8]) -> Self {
        Self { pod, answers: group.seats[ordinal].contact.answers, auth, next: None, is_master: false }
    }

    fn config(&self) -> &'a str {
        annotation(&self.pod.metadata, CONFIG).unwrap_or_default()
    }

    fn has_loaded(&self) -> bool {
        annotation(&self.pod.metadata, LOADED) == Some(&build::loaded(self.config(), self.auth))
    }

    fn runs(&self) -> bool {
        health::engine_is_running(self.pod)
    }
}

pub fn auth_file<'a>(seen: &'a Observed, name: &str) -> Option<&'a [u8]> {
    access::value(seen.auth_secret.ours()?, name)
}

fn servers<'a>(group: &'a Group, auth: &'a [u8]) -> impl Iterator<Item = (usize, Server<'a>)> {
    group.pods().map(move |(ordinal, pod)| (ordinal, Server::new(group, ordinal, pod, auth)))
}

/// Whether every server that runs has loaded the auth Secret as it is.
pub fn is_done(seen: &Observed) -> bool {
    let files = std::iter::repeat_n(AUTH_FILE, seen.shards.len()).chain([SENTINEL_AUTH_FILE, PROXY_AUTH_FILE]);
    seen.groups().zip(files).all(|(group, name)| {
        auth_file(seen, name).is_some_and(|auth| servers(group, auth).all(|(_, it)| it.has_loaded() || !it.runs()))
    })
}

/// Whether a pod needs a link for a reload.
pub fn is_awaited(seen: &Observed) -> bool {
    let mut pods = seen.shards.iter().flat_map(Group::pods);
    pods.any(|(_, pod)| annotation(&pod.metadata, LOADED).is_some_and(|state| state.starts_with(AWAITING)))
}

/// New settings go to one pod first, a replica if there is one, since a member refuses some that a preflight pod takes.
pub fn advance(
    seen: &Observed,
    runs: &[Run],
    templates: Option<&Templates>,
    proxy: Option<&Template>,
    actions: &mut Vec<Action>,
) -> Option<Progress> {
    let (auth, sentinel_auth) = (auth_file(seen, AUTH_FILE)?, auth_file(seen, SENTINEL_AUTH_FILE)?);
    let mut all = Vec::new();
    for Run { shard, lead, course } in runs {
        let template = templates.filter(|_| course.accepted).map(|it| &it.members[shard.index]);
        all.extend(servers(shard.seen, auth).map(|(ordinal, server)| {
            let stays = template.filter(|it| rollout::is_current(server.pod, it));
            Server { next: stays.map(|it| &*it.config), is_master: lead.master == Some(ordinal), ..server }
        }));
    }
    all.extend(servers(&seen.sentinels, sentinel_auth).map(|(_, server)| server));
    all.sort_by_key(|server| server.is_master);
    let members = all.len();
    all.extend(servers(&seen.proxies, auth_file(seen, PROXY_AUTH_FILE)?).map(|(_, server)| Server {
        next: proxy.filter(|it| rollout::is_current(server.pod, it)).map(|it| &*it.config),
        ..server
    }));

    let pioneers = || all[..members].iter().filter(|server| server.runs() && server.next == Some(server.config()));
    let (is_proven, mut is_trying) = (pioneers().any(Server::has_loaded), pioneers().next().is_some());
    let mut behind = None;
    for server in &all {
        let next = server.next.filter(|next| server.runs() && *next != server.config());
        let taken = next.filter(|_| is_proven || !std::mem::replace(&mut is_trying, true));
        actions.extend(step(server, taken));
        behind = behind.or((server.runs() && (next.is_some() || !server.has_loaded())).then_some(server.pod));
    }
    behind.map(|pod| Progress::waiting("Reloading", format!("pod {} has yet to load its new settings", pod.name_any())))
}

fn step(server: &Server, config: Option<&str>) -> Option<Action> {
    let (pod, digests) = (Object::of(server.pod), build::loaded(config.unwrap_or(server.config()), server.auth));
    let awaiting = format!("{AWAITING}{digests}");
    match annotation(&server.pod.metadata, LOADED).filter(|_| config.is_none()) {
        Some(state) if state == digests => None,
        Some(state) if state == awaiting => server.answers.then_some(Action::Reload { pod, digests }),
        _ => {
            let mut annotations = labels([(LOADED, &awaiting)]);
            annotations.extend(config.map(|config| (CONFIG.into(), config.into())));
            Some(Action::MarkPod { pod, labels: Labels::new(), annotations })
        }
    }
}
