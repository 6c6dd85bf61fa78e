//! Keeps a slow disk away from live tracking: a stored keyframe that does not come at once counts as missing.
//!
//! The read goes on all the same, and fills the cache, so a later frame finds the keyframe there.

use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use voxroam_core::error::{Context, ErrorKind, Result};
use voxroam_core::model::{Feature, Keyframe, KeyframeId, Keyframes};

/// About a frame, and several times what reading and decoding a keyframe takes.
const PATIENCE: Duration = Duration::from_millis(30);

struct Reader {
    requests: SyncSender<KeyframeId>,
    replies: Receiver<Option<Arc<Keyframe>>>,
    /// Whether a reply that was given up on is still to come.
    is_behind: bool,
}

pub(super) struct PromptKeyframes(Mutex<Reader>);

impl PromptKeyframes {
    pub(super) fn spawn(keyframes: Arc<dyn Keyframes>) -> Result<Self> {
        let ((requests, inbox), (outbox, replies)) = (sync_channel(1), sync_channel(1));
        let read = move || inbox.into_iter().try_for_each(|id| outbox.send(keyframes.load(id)));
        std::thread::Builder::new()
            .name("recall".into())
            .spawn(read)
            .context_as(ErrorKind::OutOfMemory, || "starting the thread that reads keyframes")?;
        Ok(Self(Mutex::new(Reader { requests, replies, is_behind: false })))
    }
}

impl Keyframes for PromptKeyframes {
    fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
        let mut reader = self.0.lock().ok()?;
        if reader.is_behind {
            reader.replies.try_recv().ok()?;
        }
        reader.requests.try_send(id).ok()?;
        let reply = reader.replies.recv_timeout(PATIENCE);
        reader.is_behind = reply.is_err();
        reply.ok()?
    }

    fn features(&self, id: KeyframeId) -> Option<Vec<Feature>> {
        self.load(id).map(|keyframe| keyframe.features.clone())
    }
}

#[test]
fn a_read_that_hangs_is_not_waited_for_and_its_late_reply_is_not_taken_for_anothers() {
    struct Stalled(Mutex<Receiver<()>>);
    impl Keyframes for Stalled {
        fn load(&self, id: KeyframeId) -> Option<Arc<Keyframe>> {
            let _ = self.0.lock().unwrap().recv();
            Some(Arc::new(voxroam_store::fixtures::noise(id.0, &mut fastrand::Rng::with_seed(1))))
        }

        fn features(&self, _: KeyframeId) -> Option<Vec<Feature>> {
            None
        }
    }
    let (stall, stalled) = sync_channel(0);
    let keyframes = PromptKeyframes::spawn(Arc::new(Stalled(Mutex::new(stalled)))).unwrap();
    assert!(keyframes.load(KeyframeId(1)).is_none() && keyframes.load(KeyframeId(2)).is_none());
    drop(stall);
    let after_a_frame = |_| {
        std::thread::sleep(PATIENCE);
        keyframes.load(KeyframeId(3))
    };
    assert_eq!((0..1000).find_map(after_a_frame).unwrap().id, KeyframeId(3));
}
