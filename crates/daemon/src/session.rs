//! The daemon's end of the operator's connections. The mesh has checked their key.

use std::sync::Arc;

use bucketline_net::{Connection, FrameReader, FrameWriter, NetError};
use tokio::{
    fs::File,
    io::AsyncReadExt,
    sync::mpsc,
    task::JoinSet,
    time::{Instant, interval, timeout},
};
use tracing::debug;

use super::{
    JobState, Shared, Task,
    board::{Entry, MAX_UNFINISHED},
    wire::{self, Cue, HEARTBEAT, Reply, Request, SILENCE},
};

/// One for every job that can be unfinished, and as many again to join, cancel and look.
pub(super) const MAX_SESSIONS: usize = 2 * MAX_UNFINISHED;

/// Enough to fill a fast link, and little to hold.
const REPORT_PART_BYTES: usize = 256 << 10;

/// Serves connections until it is dropped.
pub(super) async fn listen(shared: Arc<Shared>, mut arrivals: mpsc::Receiver<Connection>) {
    let mut sessions = JoinSet::new();
    loop {
        tokio::select! {
            Some(_) = sessions.join_next() => {}
            Some(connection) = arrivals.recv(), if sessions.len() < MAX_SESSIONS => {
                let shared = shared.clone();
                sessions.spawn(async move {
                    if let Err(error) = serve(&shared, connection).await {
                        debug!("lost the operator: {error}");
                    }
                });
            }
            else => return,
        }
    }
}

async fn serve(shared: &Arc<Shared>, connection: Connection) -> Result<(), NetError> {
    let (mut reader, mut writer) = connection.split(wire::MAX_REPLY_BYTES);
    let first = timeout(SILENCE, reader.recv()).await.map_err(|_| NetError::TimedOut(SILENCE))?;
    let Some(frame) = first? else { return Ok(()) };
    let request = match frame.len() {
        ..=wire::MAX_REQUEST_BYTES => wire::read_request(&frame),
        length => Err(format!("a request of {length} bytes is too long")),
    };
    let last = match request {
        Err(why) => Reply::Refused(why),
        Ok(Request::Status) => Reply::Status(Box::new(shared.status())),
        Ok(Request::Cancel(task)) => cancel(shared, &task).await,
        Ok(Request::SignedReport { feed, round }) => {
            match File::open(shared.home.report_path(feed, round)).await {
                Ok(file) => return send_report(file, &mut writer).await,
                Err(error) => Reply::Refused(format!(
                    "it has no report for round {round} of this feed ({error}); check that it has \
                     the same key list"
                )),
            }
        }
        Ok(Request::Run(order)) => match shared.submit(order) {
            Err(why) => Reply::Refused(why),
            Ok((hold, joined)) => {
                let accepted = Reply::Accepted { joined, counted: shared.is_counted };
                wire::send(&mut writer, &accepted).await?;
                follow(shared, &hold.0, &mut reader, &mut writer).await?
            }
        },
    };
    wire::send(&mut writer, &last).await?;
    // Closing with a cue unread would reset the connection, and might lose the reply.
    let _ = timeout(SILENCE, async { while let Ok(Some(_)) = reader.recv().await {} }).await;
    Ok(())
}

async fn send_report(mut file: File, writer: &mut FrameWriter) -> Result<(), NetError> {
    wire::send(writer, &Reply::SignedReport { bytes: file.metadata().await?.len() }).await?;
    let mut part = vec![0; REPORT_PART_BYTES];
    while let length @ 1.. = file.read(&mut part).await? {
        wire::send_frame(writer, &part[..length]).await?;
    }
    Ok(())
}

async fn cancel(shared: &Shared, task: &Task) -> Reply {
    let Some(entry) = shared.board().find(task).cloned() else { return Reply::NoJob };
    entry.cancelled.cancel();
    entry.stop.cancel();
    // A job that is publishing a large output ends in its own time, and is reported as it is.
    let _ = timeout(2 * HEARTBEAT, entry.reached(JobState::Done)).await;
    Reply::Job(Box::new(entry.job.borrow().clone()))
}

/// Tells the operator how the job goes and takes its cues. Gives the job's ending.
async fn follow(
    shared: &Shared,
    entry: &Entry,
    reader: &mut FrameReader,
    writer: &mut FrameWriter,
) -> Result<Reply, NetError> {
    let (mut changes, mut beats) = (entry.job.subscribe(), interval(HEARTBEAT));
    let mut heard = Instant::now();
    loop {
        tokio::select! {
            biased;
            frame = reader.recv() => {
                heard = Instant::now();
                match serde_json::from_slice(&frame?.ok_or(NetError::Truncated)?) {
                    Ok(Cue::Wait) => {}
                    Ok(Cue::Go) => {
                        entry.urged.cancel();
                        shared.board().admit();
                    }
                    Err(error) => return Ok(Reply::Refused(format!("cannot read a cue: {error}"))),
                }
                continue;
            }
            _ = changes.changed() => {}
            _ = beats.tick() => if heard.elapsed() > SILENCE {
                return Err(NetError::TimedOut(SILENCE));
            },
        }
        let job = Box::new(changes.borrow_and_update().clone());
        if job.state.is_over() {
            return Ok(Reply::Job(job));
        }
        wire::send(writer, &Reply::Job(job)).await?;
    }
}

/// Keeps a job from starting before its operator says go, or has gone.
pub(super) struct Hold(Arc<Entry>);

impl Hold {
    pub(super) fn new(entry: Arc<Entry>) -> Self {
        entry.holders.send_modify(|count| *count += 1);
        Self(entry)
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.holders.send_modify(|count| *count -= 1);
    }
}
