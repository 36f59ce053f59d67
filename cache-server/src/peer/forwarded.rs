//! Serves the requests that another node forwards.

use std::{io, task::Poll};

use futures::{FutureExt, StreamExt, future::BoxFuture, poll, stream::FuturesUnordered};

use super::{FrameReader, FrameWriter};
use crate::routing::{
    Frame, Router,
    forward::{self, Delivery},
};

pub(super) async fn serve(router: &Router, mut reader: FrameReader, mut writer: FrameWriter) -> io::Result<()> {
    reader.charge_to(router.node.budget.peer_account().claim());
    // Frames that wait or take long step aside, so that they do not hold up other clients' frames.
    let mut aside = FuturesUnordered::new();
    loop {
        let mut next = tokio::select! {
            frame = reader.next() => Some(frame?),
            Some((id, delivery)) = aside.next() => {
                answer(router, &mut writer, id, delivery).await?;
                None
            }
        };
        while let Some(bytes) = next {
            let mut served = begin(router, Frame::decode(&router.node, bytes).ok_or(io::ErrorKind::InvalidData)?);
            let progress = poll!(&mut served);
            reader.release();
            match progress {
                Poll::Ready((id, delivery)) => answer(router, &mut writer, id, delivery).await?,
                Poll::Pending => aside.push(served),
            }
            tokio::task::coop::consume_budget().await;
            next = reader.buffered()?;
        }
        while let Poll::Ready(Some((id, delivery))) = poll!(aside.next()) {
            answer(router, &mut writer, id, delivery).await?;
        }
        writer.flush().await?;
    }
}

/// Gives the frame's id, and what to answer it with.
fn begin(router: &Router, frame: Frame) -> BoxFuture<'_, (u64, Delivery)> {
    let id = frame.id;
    if frame.may_be_slow(&router.node) {
        let router = router.clone();
        let task = crate::threads::spawn(async move { frame.run(&router).await.settle(&router).await });
        return task.map(move |delivery| (id, delivery.ok().flatten())).boxed();
    }
    async move { (id, frame.run(router).await.settle(router).await) }.boxed()
}

async fn answer(router: &Router, writer: &mut FrameWriter, id: u64, delivery: Delivery) -> io::Result<()> {
    let replies = delivery.as_ref().map_or(&[][..], |answer| &answer.replies);
    let mut claim = router.node.budget.peer_account().claim();
    claim.set(replies.len());
    writer.feed(|out| forward::encode_answer_head(id, &delivery, out), replies).await
}
