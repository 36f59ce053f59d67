//! Threads for scripts that wait for other shards in the middle of a call.
//!
//! Lua 5.1 cannot be suspended there, so such a script needs a stack of its own. Its thread is used only as that: it runs
//! while the task that resumed it waits, and never beside it. A simulation therefore replays as it would without threads.
//!
//! The two sides park, and do not block in their channels. A channel wakes its receiver while it holds a lock, which on a
//! busy core costs further switches between the threads.

use std::{
    collections::VecDeque,
    io,
    sync::{
        Arc,
        mpsc::{Receiver, Sender, TryRecvError, channel},
    },
    thread::{self, Thread},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::channel::oneshot;
use parking_lot::Mutex;
use ringcache_script::{Halt, Host, Invocation, Limits, Script, Stop};

/// Further scripts wait for one of them, before they lock any key.
pub const MAX_THREADS: usize = 64;
const IDLE_MS: u64 = 10_000;
const STACK_BYTES: usize = 4 << 20;
/// It is longer than the kernel's tick, so that the kernel need not set its timer for each wait.
const LONG_RUN: Duration = Duration::from_millis(5);

/// One run of a script, which owns all that it needs.
pub struct Run {
    pub script: Arc<Script>,
    /// The keys, and then the other arguments.
    pub words: Vec<Vec<u8>>,
    pub key_count: usize,
    pub resp3: bool,
    pub seed: u32,
    pub limits: Limits,
    pub knows_command: fn(&[u8]) -> bool,
}

/// What a script is resumed with.
pub enum Input {
    Begin(Run),
    Reply(Bytes),
    Halt,
}

/// Why a script has stopped running.
pub enum Pause {
    /// It waits for the reply to a command.
    Call { words: Vec<Vec<u8>>, resp3: bool },
    /// It waits for any reply, once this line has been logged.
    Log { level: u8, line: Vec<u8> },
    /// It has ended, with its reply and the processor time that it took.
    End(Result<(Vec<u8>, Duration), Stop>),
}

/// The threads of one node.
#[derive(Default)]
pub struct ScriptThreads {
    pool: Mutex<Pool>,
    /// Each thread's handle has a clone, which counts them even if one is dropped on its way to a waiter.
    census: Arc<()>,
}

#[derive(Default)]
struct Pool {
    /// Each with the time since which it is known to have been idle.
    idle: Vec<(Handle, Option<u64>)>,
    waiting: VecDeque<oneshot::Sender<Handle>>,
}

/// The thread ends when this is dropped.
struct Handle {
    /// Each comes with the thread that waits for the next pause.
    inputs: Sender<(Input, Thread)>,
    pauses: Receiver<Pause>,
    /// It is dropped after `inputs`, so the thread wakes to find that closed.
    thread: UnparkOnDrop,
    _counted: Arc<()>,
}

struct UnparkOnDrop(Thread);

impl Drop for UnparkOnDrop {
    fn drop(&mut self) {
        self.0.unpark();
    }
}

impl Handle {
    /// `None` if the thread has died.
    fn resume(&self, input: Input, mut on_long_run: Option<fn()>) -> Option<Pause> {
        let started = Instant::now();
        self.inputs.send((input, thread::current())).ok()?;
        self.thread.0.unpark();
        receive(&self.pauses, || {
            on_long_run.take_if(|_| started.elapsed() >= LONG_RUN).into_iter().for_each(|notify| notify());
            thread::park_timeout(LONG_RUN);
        })
    }
}

/// `None` once the sender is gone.
fn receive<T>(receiver: &Receiver<T>, mut park: impl FnMut()) -> Option<T> {
    loop {
        match receiver.try_recv() {
            Err(TryRecvError::Empty) => park(),
            received => return received.ok(),
        }
    }
}

/// A thread that goes back to its pool when this is dropped.
pub struct ScriptThread<'p> {
    threads: &'p ScriptThreads,
    /// The mutex only makes the channel's end fit to be shared.
    handle: Mutex<Option<Handle>>,
    is_in_script: bool,
}

impl ScriptThreads {
    /// Those who have to wait are served in their order.
    pub async fn take(&self) -> io::Result<ScriptThread<'_>> {
        let (hand_over, handed) = oneshot::channel();
        {
            let mut pool = self.pool.lock();
            match pool.idle.pop() {
                Some((handle, _)) => drop(hand_over.send(handle)),
                None if Arc::strong_count(&self.census) <= MAX_THREADS => drop(hand_over.send(self.spawn()?)),
                None => pool.waiting.push_back(hand_over),
            }
        }
        let handle = handed.await.map_err(io::Error::other)?;
        Ok(ScriptThread { threads: self, handle: Mutex::new(Some(handle)), is_in_script: false })
    }

    fn spawn(&self) -> io::Result<Handle> {
        let ((inputs, receiver), (sender, pauses)) = (channel(), channel());
        let builder = thread::Builder::new().name("script".into()).stack_size(STACK_BYTES);
        let thread = UnparkOnDrop(builder.spawn(|| serve(receiver, sender))?.thread().clone());
        Ok(Handle { inputs, pauses, thread, _counted: self.census.clone() })
    }

    fn put_back(&self, mut handle: Handle) {
        let mut pool = self.pool.lock();
        while let Some(waiter) = pool.waiting.pop_front() {
            let Err(unwanted) = waiter.send(handle) else { return };
            handle = unwanted;
        }
        pool.idle.push((handle, None));
    }

    /// Ends the threads that have not been needed for a while. Call it now and then.
    pub fn end_idle(&self, clock_ms: u64) {
        self.pool.lock().idle.retain_mut(|(_, since_ms)| clock_ms - *since_ms.get_or_insert(clock_ms) < IDLE_MS);
    }
}

impl ScriptThread<'_> {
    /// Runs the script up to its next pause. `on_long_run` is called if that takes more than a few milliseconds.
    pub fn resume(&mut self, input: Input, on_long_run: Option<fn()>) -> Pause {
        if matches!(input, Input::Begin(_)) {
            self.halt();
        }
        let handle = self.handle.get_mut();
        let pause = handle.as_ref().and_then(|handle| handle.resume(input, on_long_run));
        handle.take_if(|_| pause.is_none());
        let pause = pause.unwrap_or(Pause::End(Err(Stop::Fault)));
        self.is_in_script = !matches!(pause, Pause::End(_));
        pause
    }

    /// Ends a script that was left waiting.
    fn halt(&mut self) {
        while self.is_in_script {
            self.resume(Input::Halt, None);
        }
    }
}

impl Drop for ScriptThread<'_> {
    fn drop(&mut self) {
        self.halt();
        self.handle.get_mut().take().into_iter().for_each(|handle| self.threads.put_back(handle));
    }
}

/// The script's side of the two channels.
struct Relay<'c> {
    inputs: &'c Receiver<(Input, Thread)>,
    pauses: &'c Sender<Pause>,
    waiter: Thread,
    knows_command: fn(&[u8]) -> bool,
}

impl Relay<'_> {
    fn tell(&self, pause: Pause) {
        self.pauses.send(pause).ok();
        self.waiter.unpark();
    }

    fn pause(&mut self, pause: Pause) -> Result<Bytes, Halt> {
        self.tell(pause);
        let (input, waiter) = receive(self.inputs, thread::park).ok_or(Halt)?;
        self.waiter = waiter;
        if let Input::Reply(reply) = input { Ok(reply) } else { Err(Halt) }
    }
}

impl Host for Relay<'_> {
    fn call(&mut self, words: &[&[u8]], resp3: bool, reply: &mut Vec<u8>) -> Result<(), Halt> {
        let words = words.iter().map(|word| word.to_vec()).collect();
        self.pause(Pause::Call { words, resp3 }).map(|bytes| reply.extend_from_slice(&bytes))
    }

    fn knows(&self, command: &[u8]) -> bool {
        (self.knows_command)(command)
    }

    fn log(&mut self, level: u8, line: &[u8]) {
        self.pause(Pause::Log { level, line: line.into() }).ok();
    }
}

fn serve(inputs: Receiver<(Input, Thread)>, pauses: Sender<Pause>) {
    while let Some((Input::Begin(run), waiter)) = receive(&inputs, thread::park) {
        let Run { script, words, key_count, resp3, seed, limits, knows_command } = run;
        let (words, mut reply): (Vec<&[u8]>, _) = (words.iter().map(Vec::as_slice).collect(), Vec::new());
        let (keys, arguments) = words.split_at(key_count);
        let relay = &mut Relay { inputs: &inputs, pauses: &pauses, waiter, knows_command };
        let time =
            ringcache_script::run(&script, Invocation { keys, arguments, resp3, seed, limits }, relay, &mut reply);
        relay.tell(Pause::End(time.map(|time| (reply, time))));
    }
}
