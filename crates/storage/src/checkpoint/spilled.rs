//! Pages that are too many for memory, and so go from a scratch file straight into layers.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use dunlin_proto::{CellId, Epoch};
use futures::StreamExt;
use futures::stream::FuturesOrdered;

use crate::error::Result;
use crate::format::layer::{Compressed, Layer};
use crate::format::page::{PAGE_BYTES, Page, PageNumber};
use crate::node::NodeStorage;
use crate::store::space::Purpose;

/// One layer is compressed while the store takes another.
const LAYERS_IN_FLIGHT: usize = 2;

/// Some pages of a scratch file, in which each lies at its own offset.
pub struct SpilledPages {
    pub file: Arc<File>,
    /// The numbers of the pages, in rising order.
    pub numbers: Box<dyn Iterator<Item = PageNumber> + Send>,
}

/// The page of a scratch file in which each lies at its own offset.
pub fn read_spilled(file: &File, number: PageNumber) -> std::io::Result<Page> {
    let mut page = [0; PAGE_BYTES];
    file.read_exact_at(&mut page, u64::from(number) * PAGE_BYTES as u64)?;
    Ok(Page::copy_of(&page))
}

/// Makes layers of those pages of a scratch file, whose `numbers` are in order.
pub(crate) async fn write_spilled(
    node: &NodeStorage,
    cell: CellId,
    epoch: Epoch,
    file: Arc<File>,
    mut numbers: impl Iterator<Item = PageNumber>,
) -> Result<Vec<Arc<Layer>>> {
    let write = async |chunk: Vec<PageNumber>| {
        let file = file.clone();
        let read = move |number| Ok((number, Compressed::new(&read_spilled(&file, number)?)));
        let _room = node.room_for_layer(chunk.len()).await;
        Layer::write(&node.store, Purpose::Large, cell, epoch, chunk.into_iter().map(read)).await
    };
    let (mut layers, mut in_flight, mut failure) = (Vec::new(), FuturesOrdered::new(), None);
    loop {
        while failure.is_none()
            && in_flight.len() < LAYERS_IN_FLIGHT
            && let chunk @ [_, ..] = &numbers.by_ref().take(node.sizes.layer_pages).collect::<Vec<_>>()[..]
        {
            in_flight.push_back(write(chunk.to_vec()));
        }
        // After a failure, the writes that have begun are waited for, so that their layers can be discarded too.
        match in_flight.next().await {
            Some(Ok(layer)) => layers.push(layer.into()),
            Some(Err(error)) => _ = failure.get_or_insert(error),
            None => break,
        }
    }
    let Some(error) = failure else { return Ok(layers) };
    Layer::discard(&node.store, &layers).await;
    Err(error)
}
