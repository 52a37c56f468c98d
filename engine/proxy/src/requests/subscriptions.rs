//! Subscribing and unsubscribing.

use std::{collections::BTreeSet, rc::Rc};

use redoubt_node::shared::Kind;
use redoubt_resp::Reply;

use super::{Args, Step, Turn};
use crate::{
    front::{Client, hub},
    parcel::Route,
};

fn counts(client: &Client) -> [usize; 3] {
    client.subscriptions.each_ref().map(BTreeSet::len)
}

/// It is confirmed only when the servers listen, so the client misses nothing that is published after that.
pub fn subscribe(turn: &mut Turn, kind: Kind, args: Args) -> Step {
    turn.permit(args)?;
    let (confirmations, _) = turn.inquire(|turn| {
        let mut confirmations = Reply::new(turn.client.output.protocol);
        for &name in &args[1..] {
            turn.front.hub.join(turn.client, kind, name);
            kind.confirm(&mut confirmations, "subscribe", Some(name), counts(turn.client));
        }
        let request = hub::request(true, kind, &args[1..]);
        for (link, answers) in turn.back.lookouts() {
            if answers { turn.ask(Route::Link(link), true, &request) } else { turn.back.tell(link, &request) }
        }
        Ok(confirmations)
    })?;
    args[1..].iter().for_each(|name| turn.front.hub.confirm(turn.client, kind, name));
    turn.reply(|reply| reply.raw(confirmations.bytes()))
}

pub fn unsubscribe(turn: &mut Turn, kind: Kind, args: Args) -> Step {
    turn.drain()?;
    let names: Vec<Rc<[u8]>> = match &args[1..] {
        [] => turn.client.subscriptions[kind as usize].iter().cloned().collect(),
        names => names.iter().map(|&name| name.into()).collect(),
    };
    for name in names.iter().map(|name| Some(&**name)).chain(names.is_empty().then_some(None)) {
        name.inspect(|name| turn.front.hub.leave(turn.client, turn.back, kind, name));
        let counts = counts(turn.client);
        kind.confirm(&mut turn.client.output, "unsubscribe", name, counts);
    }
    Ok(())
}
