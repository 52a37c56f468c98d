//! Subscribing and unsubscribing.

use redoubt_node::shared::Kind;
use redoubt_resp::Reply;

use super::{Args, Step, Turn};
use crate::{front::hub, parcel::Route};

/// It is confirmed only when the servers listen, so the client misses nothing that is published after that.
pub fn subscribe(turn: &mut Turn, kind: Kind, args: Args) -> Step {
    turn.permit(args)?;
    let (confirmations, _) = turn.inquire(|turn| {
        let mut confirmations = Reply::new(turn.client.output.protocol);
        for &name in &args[1..] {
            turn.front.hub.join(turn.client, kind, name);
            turn.client.subscriptions.confirm(&mut confirmations, "subscribe", kind, Some(name));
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
    let names = turn.client.subscriptions.named(kind, &args[1..]);
    for name in names.iter().map(|name| Some(&**name)).chain(names.is_empty().then_some(None)) {
        name.inspect(|name| turn.front.hub.leave(turn.client, turn.back, kind, name));
        turn.client.subscriptions.confirm(&mut turn.client.output, "unsubscribe", kind, name);
    }
    Ok(())
}
