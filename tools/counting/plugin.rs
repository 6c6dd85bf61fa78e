//! A plugin for qemu-aarch64 that makes a program's CPU clocks count instructions: one is a nanosecond.
//!
//! It also slows the program's other clocks and its waits, so that work which is paced by them keeps its pace on the
//! emulator. At the end it writes, for each function, the instructions that ran and how many of them were NEON.
//! Its arguments are `slow=FACTOR` and `out=FILE`. `tools/count-aarch64` builds it and runs it.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

type Opaque = *const c_void;
type OnCall = extern "C" fn(u64, c_uint, i64, u64, u64, u64, u64, u64, u64, u64, u64);

unsafe extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, call: extern "C" fn(u64, Opaque));
    fn qemu_plugin_register_vcpu_tb_exec_cb(block: Opaque, call: extern "C" fn(c_uint, &Block), _: c_int, data: &Block);
    fn qemu_plugin_register_vcpu_syscall_cb(id: u64, call: OnCall);
    fn qemu_plugin_register_vcpu_syscall_ret_cb(id: u64, call: extern "C" fn(u64, c_uint, i64, i64));
    fn qemu_plugin_register_atexit_cb(id: u64, call: extern "C" fn(u64, Opaque), data: Opaque);
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_haddr(instruction: Opaque) -> *const u32;
    fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    fn qemu_plugin_insn_symbol(instruction: Opaque) -> *const c_char;
    safe fn gettid() -> i32;
}

/// Of the interface in qemu 7 and 8. Later ones refuse the plugin.
#[unsafe(export_name = "qemu_plugin_version")]
pub static VERSION: c_int = 1;

/// Linux's numbers on aarch64.
const PPOLL: i64 = 73;
const FUTEX: i64 = 98;
const CLOCK_GETTIME: i64 = 113;
const CLOCK_NANOSLEEP: i64 = 115;
const FUTEX_WAITS: [u64; 2] = [0, 9];
const MONOTONIC: i32 = 1;
const PROCESS_CLOCK: i32 = 2;
const THREAD_CLOCK: i32 = 3;

/// Instructions that run straight through.
#[repr(C)]
struct Block {
    function: *const c_char,
    length: u64,
    neon: u64,
    runs: AtomicU64,
}

// SAFETY: the name belongs to qemu, which neither changes nor frees it.
unsafe impl Sync for Block {}

static SETTINGS: OnceLock<(i64, String)> = OnceLock::new();
static BLOCKS: Mutex<Vec<&Block>> = Mutex::new(Vec::new());
/// Each thread's id, and its instructions.
static THREADS: Mutex<Vec<(i32, &AtomicU64)>> = Mutex::new(Vec::new());
/// From the program's addresses to the emulator's.
static BASE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN: &'static AtomicU64 = {
        let count = &*Box::leak(Box::default());
        THREADS.lock().unwrap().push((gettid(), count));
        count
    };
    /// Of the system call in progress: the address of its time, and the clock that it reads or the time that it gave.
    static CALL: Cell<(u64, i64)> = const { Cell::new((0, 0)) };
}

/// # Safety
/// `argv` must hold `argc` strings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qemu_plugin_install(id: u64, _: Opaque, argc: c_int, argv: *const *const c_char) -> c_int {
    // SAFETY: qemu vouches for the strings.
    let words = || (0..argc as usize).filter_map(|i| unsafe { CStr::from_ptr(*argv.add(i)) }.to_str().ok());
    let value = |name: &str| words().find_map(|word| word.strip_prefix(name));
    let slow = value("slow=").and_then(|text| text.parse().ok()).filter(|slow| (1..=1000).contains(slow));
    let (Some(slow), Some(out)) = (slow, value("out=")) else { return 1 };
    SETTINGS.get_or_init(|| (slow, out.into()));
    // SAFETY: each function has the type that qemu calls it with.
    unsafe {
        qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
        qemu_plugin_register_vcpu_syscall_cb(id, on_call);
        qemu_plugin_register_vcpu_syscall_ret_cb(id, on_return);
        qemu_plugin_register_atexit_cb(id, on_exit, std::ptr::null());
    }
    0
}

/// Whether it is vector arithmetic, or loads or stores whole vectors.
fn is_neon(word: u32) -> bool {
    let is_arithmetic = word & 0x9E00_0000 == 0x0E00_0000;
    let is_structured = word & 0xBE00_0000 == 0x0C00_0000;
    let is_single = word & 0xFE80_0000 == 0x3C80_0000;
    let is_pair = word & 0xFE00_0000 == 0xAC00_0000;
    is_arithmetic || is_structured || is_single || is_pair
}

extern "C" fn on_translation(_: u64, translated: Opaque) {
    // SAFETY: the block and its instructions, of which there is at least one, are valid during this call.
    unsafe {
        let (length, first) = (qemu_plugin_tb_n_insns(translated), qemu_plugin_tb_get_insn(translated, 0));
        let code = qemu_plugin_insn_haddr(first);
        BASE.store((code as usize).wrapping_sub(qemu_plugin_insn_vaddr(first) as usize), Relaxed);
        let neon = (0..length).filter(|&i| is_neon(*code.add(i))).count() as u64;
        let block = Block { function: qemu_plugin_insn_symbol(first), length: length as u64, neon, runs: 0.into() };
        let block = &*Box::leak(Box::new(block));
        BLOCKS.lock().unwrap().push(block);
        qemu_plugin_register_vcpu_tb_exec_cb(translated, on_run, 0, block);
    }
}

extern "C" fn on_run(_: c_uint, block: &Block) {
    block.runs.fetch_add(1, Relaxed);
    OWN.with(|own| own.store(own.load(Relaxed) + block.length, Relaxed));
}

/// Changes the nanoseconds of a `timespec` of the program's, and returns those that it had.
fn change_time(address: u64, change: impl FnOnce(i64) -> i64) -> i64 {
    // SAFETY: Rust's library and rustix keep the time of a system call on the calling thread's stack.
    let time = unsafe { &mut *(BASE.load(Relaxed).wrapping_add(address as usize) as *mut [i64; 2]) };
    let old = time[0].saturating_mul(1_000_000_000).saturating_add(time[1]);
    let new = change(old);
    *time = [new / 1_000_000_000, new % 1_000_000_000];
    old
}

extern "C" fn on_call(_: u64, _: c_uint, number: i64, a: u64, b: u64, c: u64, d: u64, _: u64, _: u64, _: u64, _: u64) {
    let stretched = |address| (address, change_time(address, |nanos| nanos.saturating_mul(SETTINGS.wait().0)));
    CALL.set(match number {
        CLOCK_GETTIME => (b, a as i64),
        PPOLL | CLOCK_NANOSLEEP if c != 0 => stretched(c),
        FUTEX if d != 0 && FUTEX_WAITS.contains(&(b & 0x7F)) => stretched(d),
        _ => (0, 0),
    });
}

extern "C" fn on_return(_: u64, _: c_uint, number: i64, result: i64) {
    let (address, noted) = CALL.take();
    if address == 0 || number == CLOCK_GETTIME && result != 0 {
        return;
    }
    let count = |is_wanted: &dyn Fn(i32) -> bool| {
        THREADS.lock().unwrap().iter().filter(|(id, _)| is_wanted(*id)).map(|(_, n)| n.load(Relaxed) as i64).sum()
    };
    change_time(address, |nanos| match (number, noted as i32) {
        (CLOCK_GETTIME, MONOTONIC) => nanos / SETTINGS.wait().0,
        (CLOCK_GETTIME, PROCESS_CLOCK) => count(&|_| true),
        (CLOCK_GETTIME, THREAD_CLOCK) => OWN.with(|own| own.load(Relaxed) as i64),
        // Another thread's clock.
        (CLOCK_GETTIME, clock) if clock < 0 => count(&|id| id == !(clock >> 3)),
        (CLOCK_GETTIME, _) => nanos,
        _ => noted,
    });
}

extern "C" fn on_exit(_: u64, _: Opaque) {
    let mut functions = BTreeMap::<_, [u64; 2]>::new();
    for block in BLOCKS.lock().unwrap().iter() {
        // SAFETY: qemu gives a string that lasts, or null.
        let name = if block.function.is_null() { c"(libraries)" } else { unsafe { CStr::from_ptr(block.function) } };
        let ([all, neon], runs) = (functions.entry(name).or_default(), block.runs.load(Relaxed));
        (*all, *neon) = (*all + runs * block.length, *neon + runs * block.neon);
    }
    let lines = functions.iter().map(|(name, [all, neon])| format!("{all} {neon} {}\n", name.to_string_lossy()));
    if let Err(error) = std::fs::write(&SETTINGS.wait().1, lines.collect::<String>()) {
        eprintln!("{}: {error}", SETTINGS.wait().1);
    }
}
