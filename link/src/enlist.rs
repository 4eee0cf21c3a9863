//! A connection by which a launcher takes a worker on another host. The first to call gets it, and the connection
//! becomes their [`Channel`].

use std::io;

use dormouse_wire::BranchRef;

use crate::Peers;
use crate::channel::Channel;
use crate::connection::Host;
use crate::frames::{self, Inbox, Outlet};
use crate::handshake::Errand;
use crate::peers::in_time;

pub(crate) async fn attend(host: &Host, holder: &str, inbox: Inbox, mut outlet: Outlet) {
    // Its address may have been another worker's.
    let vacancy = host.vacancy.lock().take_if(|_| holder == host.writers.store.holder());
    if let (Ok(()), Some(vacancy)) = (frames::send(&mut outlet, &vacancy.is_some()).await, vacancy) {
        let _ = vacancy.send(Channel::new(inbox.into_pipe(outlet)));
    }
}

impl Peers {
    /// Takes the worker `holder`, which waits at `endpoint`. None if another launcher has it, or it is not there.
    pub async fn enlist(&self, endpoint: &str, holder: &str) -> io::Result<Option<Channel>> {
        let any = BranchRef::new("enlist", "main").expect("these are valid names");
        let (mut inbox, outlet) = self.greet(&any, endpoint, Errand::Enlist(holder)).await?;
        Ok(in_time(inbox.next::<bool>()).await?.then(|| Channel::new(inbox.into_pipe(outlet))))
    }
}
