//! Filling a data directory while its server runs.
//!
//! A wake gives the relation files their sizes, but no content. The guard asks for each page before the server reads
//! it, and the rest come in the background.
//!
//! | module | job |
//! |---|---|
//! | `page_map` | which pages have come and which were written, shared with the guard |
//! | `filler` | fetches pages, each once, and writes them into their files |
//! | `demand` | answers the guard, and reads ahead of scans |
//! | `background` | fetches what nobody has asked for, within the disk's budget |

mod background;
mod demand;
mod filler;
mod page_map;

use std::sync::Arc;

pub(crate) use background::FillBudget;
use dormouse_core::{Error, Result};
use dormouse_writer::{EngineContext, EngineContextExt};
use filler::{Filler, Urgency};
pub(crate) use page_map::{PageMap, is_mappable};

use crate::machine::{Folder, Machine, on_disk};

/// The fill of one folder. Dropping it ends that.
pub(crate) struct Fill(Arc<Filler>);

impl Fill {
    /// Starts with the hot set.
    pub fn start(
        machine: Arc<Machine>,
        context: EngineContext,
        folder: Arc<Folder>,
        map: PageMap,
    ) -> Result<Self> {
        let listener = demand::listen(&folder)?;
        let hot = map.pages_of(context.hot_keys());
        let fill = Self(Filler::new(machine, context, folder, map));
        let filler = &fill.0;
        filler.request(hot, Urgency::Soon);
        filler.spawn(demand::serve(filler.clone(), listener));
        filler.spawn(background::run(filler.clone()));
        Ok(fill)
    }

    pub fn map(&self) -> &Arc<PageMap> {
        &self.0.map
    }

    /// Why the server was last refused a page, unless it has been given one since.
    pub fn failure(&self) -> Option<Error> {
        self.0.failure.lock().clone()
    }

    /// Ends the fill. Nothing is written into the folder once this has returned.
    pub async fn close(&self) -> Result<()> {
        self.0.closing.cancel();
        let filler = self.0.clone();
        on_disk(move || {
            drop(filler.writing.write());
            Ok(())
        })
        .await
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        self.0.closing.cancel();
    }
}
