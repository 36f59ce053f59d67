//! Scripts that misbehave. What well-behaved scripts return is compared with Redis in the end-to-end tests.

use std::time::Duration;

use ringcache_script::{Halt, Host, Invocation, Limits, Script, Stop};

/// Answers every command with `OK`, except `HALT`.
#[derive(Default)]
struct Recorder(Vec<String>);

impl Host for Recorder {
    fn call(&mut self, words: &[&[u8]], _: bool, reply: &mut Vec<u8>) -> Result<(), Halt> {
        self.0.push(String::from_utf8_lossy(words[0]).into());
        reply.extend(b"+OK\r\n");
        if words[0] == b"HALT" { Err(Halt) } else { Ok(()) }
    }

    fn knows(&self, _: &[u8]) -> bool {
        true
    }

    fn log(&mut self, _: u8, _: &[u8]) {}
}

fn run_with(source: &str, millis: u64, seed: u32, host: &mut Recorder) -> Result<String, Stop> {
    let limits = Limits { time: Duration::from_millis(millis), memory_bytes: 8 << 20, on_long_run: None };
    let (script, mut out) = (Script::new(source.as_bytes()).unwrap(), Vec::new());
    ringcache_script::run(
        &script,
        Invocation { keys: &[], arguments: &[], resp3: false, seed, limits },
        host,
        &mut out,
    )?;
    Ok(String::from_utf8_lossy(&out).into())
}

fn run(source: &str) -> Result<String, Stop> {
    run_with(source, 20_000, 0, &mut Recorder::default())
}

#[track_caller]
fn assert_says(source: &str, expected: &str) {
    let reply = run(source);
    assert!(reply.as_ref().is_ok_and(|reply| reply.contains(expected)), "{source:.200}: {:.300}", format!("{reply:?}"));
}

#[test]
fn endless_work_is_stopped_wherever_it_hides() {
    for source in [
        "while true do end",
        "while true do pcall(function() while true do end end) end",
        "xpcall(function() while true do end end, function() while true do end end)",
        "xpcall(error, function() while true do end end)",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function f(n) if n > 0 then coroutine.wrap(f)(n - 1) coroutine.wrap(f)(n - 1) end end f(60)",
        "return string.find(('a'):rep(40), ('a*'):rep(40) .. 'b')",
        "return pcall(string.gsub, ('a'):rep(40), ('a-'):rep(40) .. 'b', '')",
        "for _ in (('('):rep(1e6)):gmatch('%b()') do end",
        "return ('x'):gsub('x', function() while true do end end)",
        "local s, t = ('a'):rep(1e6), {} for i = 1, 1e5 do t[i] = s end table.sort(t)",
        "local t = {} for i = 1, 2e5 do table.insert(t, 1, i) end",
        "while true do collectgarbage() end",
        "load(function() while true do end end)",
        "local t = {} for i = 1, 40 do t = {t, t} end return t",
        "local t = {} for i = 1, 40 do t = {t, t} end return cjson.encode(t)",
        "local t = {} for i = 1, 200 do t[i] = t end return cmsgpack.pack(t)",
    ] {
        assert_eq!(run_with(source, 20, 0, &mut Recorder::default()), Err(Stop::Time), "{source}");
    }
    assert_says("return #string.rep('', 2^53)", ":0");
    assert_says("table.insert({}, -2^31, 1)", "position out of bounds");
}

#[test]
fn memory_is_bounded_and_garbage_does_not_count() {
    let many = "local s, t = ('x'):rep(1e6), {} for i = 1, 5000 do t[i] = s end";
    for source in [
        "local s = 'x' while true do s = s .. s end".to_owned(),
        "local t = {} while true do pcall(function() t = {t, ('x'):rep(1e4) .. tostring(t)} end) end".into(),
        "return pcall(string.rep, 'x', 2^40)".into(),
        "return (('x'):rep(1e5)):gsub('.', ('y'):rep(1e5))".into(),
        "return cjson.decode('[' .. ('[],'):rep(1e6) .. '1]')".into(),
        format!("{many} return t"),
        format!("{many} return table.concat(t)"),
        format!("{many} return cjson.encode(t)"),
        format!("{many} return cmsgpack.pack(t)"),
        format!("{many} return struct.pack(('c0'):rep(5000), unpack(t))"),
        format!("{many} return redis.pcall(unpack(t))"),
    ] {
        assert_eq!(run(&source), Err(Stop::Memory), "{source}");
    }
    assert_says("local kept = ('k'):rep(5e6) for i = 1, 3000 do local s = kept:sub(1, 1e4) .. i end return 1", ":1");
}

#[test]
fn a_halt_cannot_be_caught() {
    for catcher in [
        "redis.pcall('HALT')",
        "pcall(redis.call, 'HALT')",
        "xpcall(function() redis.call('HALT') end, function() redis.call('HANDLER') end)",
        "coroutine.resume(coroutine.create(function() redis.call('HALT') end))",
    ] {
        let mut host = Recorder::default();
        assert_eq!(run_with(&format!("{catcher} redis.call('AFTER')"), 20_000, 0, &mut host), Err(Stop::Halted));
        assert_eq!(host.0, ["HALT"]);
        assert_says("return redis.call('PING')", "+OK");
    }
}

#[test]
fn deep_recursion_is_an_error() {
    assert_says("local function f() return 1 + f() end return f()", "stack overflow");
    assert_says("local function f() return (('x'):gsub('x', f)) end return f()", "stack overflow");
    assert_says("local function f() table.sort({1, 2}, f) end f()", "stack overflow");
    assert_says("local function f() coroutine.wrap(f)() end f()", "stack overflow");
    assert_says("return ('a'):rep(3e5):match(('a?'):rep(3e5))", "pattern too complex");
    assert_says("return cjson.decode(('['):rep(1e6))", "too many nested");
    assert_says("local t = {} t.t = t cjson.encode_max_depth(1e9) return cjson.encode(t)", "excessive nesting");
    assert_says("return cmsgpack.unpack(('\\145'):rep(1e6))", "nested more than");
    assert_says("local t = {} t[1] = t return t", "reached lua stack limit");
    assert_says(&format!("return {}1", "(".repeat(100_000)), "too many syntax levels");
    assert_says(&format!("return {}1", "x and ".repeat(100_000)), "at most 20000 times");
}

#[test]
fn nothing_outside_is_in_reach() {
    for name in ["io", "require", "package", "dofile", "loadfile", "print", "debug", "getfenv", "setfenv", "newproxy"] {
        assert_says(&format!("return {name}"), "nonexistent global variable");
        assert_says(&format!("return loadstring('return {name}')()"), "nonexistent global variable");
    }
    assert_says("return type(os.execute) .. type(os.exit) .. type(string.dump) .. type(('').dump)", "nilnilnilnil");
    assert_says("return select(2, loadstring('\\27LuaQ'))", "bytecode cannot be loaded");
    assert_says("\x1bLuaQ", "bytecode cannot be loaded");
}

#[test]
fn a_script_leaves_nothing_for_the_next() {
    for source in [
        "x = 1",
        "redis = nil",
        "redis.call = nil",
        "string.len = nil",
        "rawset(_G, 'x', 1)",
        "rawset(cjson, 'encode', 1)",
        "table.insert(math, 1)",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.len = nil",
        "getmetatable(_G).__index = {}",
        "select(2, pairs(redis)).call = nil",
        "loadstring('x = 1')()",
    ] {
        assert_says(source, "Attempt to modify a readonly table");
    }
    assert_says("setmetatable(_G, nil)", "protected metatable");
    assert_says("cjson.encode_number_precision(2) KEYS[1] = 'x' return cjson.encode(1.2345)", "1.2\r");
    assert_says("return cjson.encode(1.2345) .. #KEYS", "1.23450");
}

/// Inputs of the kinds that crashed Redis: CVE-2025-46817, -46819 and -49844, CVE-2024-31449 and CVE-2020-14147.
#[test]
fn the_faults_that_redis_fixed_are_closed() {
    for range in ["-2, 2147483647", "0, 2147483647", "-2147483648, 2147483647", "2^32, 2^33 - 1", "'0', '2147483647'"] {
        assert_says(&format!("return unpack({{1, 2, 3}}, {range})"), "too many results to unpack");
    }
    assert_says("local t = {1, 2, 3} t[-2^31] = 7 return t[-2^31]", ":7");
    assert_says("return select(2, loadstring('return [' .. ('='):rep(2e6) .. '['))", "limited to 1 MiB");
    assert_says("local level = ('='):rep(1e5) return loadstring(('return [%s[x]%s]'):format(level, level))()", "\nx\r");
    let collecting_reader = "local n = 0
        local f = load(function() collectgarbage() n = n + 1 return ({'error', '(\"x\")'})[n] end, '=' .. 'name')
        collectgarbage()
        return select(2, pcall(f))";
    assert_says(collecting_reader, "name:1: x");
    assert_says("return bit.tohex(65535, -2147483648)", "0000FFFF");
    assert_says("return struct.pack('>I2147483648', 1)", "integral size overflow");
}

#[test]
fn random_numbers_follow_the_seed() {
    let draw = |seed| run_with("return math.random(1e9)", 20_000, seed, &mut Recorder::default());
    assert_eq!(draw(1), draw(1));
    assert_ne!(draw(1), draw(2));
}

#[test]
fn many_scripts_and_many_arguments_fit() {
    (0..3000).for_each(|number| assert_says(&format!("return {number}"), &format!(":{number}\r")));
    assert_says("local t = {} for i = 1, 7900 do t[i] = 'k' .. i end return redis.call('DEL', unpack(t))", "+OK");
}

#[test]
fn garbage_does_not_count_however_much_of_it_there_is() {
    let source = "local t = {} for i = 1, 12000 do t[i] = {id = i, name = 'user' .. i} end
        local text = cjson.encode(t) t = nil
        for round = 1, 20 do text = cjson.encode(cjson.decode(text)) end return 'done'";
    (0..3).for_each(|_| assert_says(source, "done"));
}

#[test]
fn a_command_runs_outside_the_script_so_that_a_panic_in_it_ends_the_process() {
    struct Witness(Option<bool>);
    impl Host for Witness {
        fn call(&mut self, _: &[&[u8]], _: bool, _: &mut Vec<u8>) -> Result<(), Halt> {
            self.0 = Some(ringcache_script::is_running());
            Err(Halt)
        }

        fn knows(&self, _: &[u8]) -> bool {
            true
        }

        fn log(&mut self, _: u8, _: &[u8]) {}
    }
    let limits = Limits { time: Duration::from_secs(20), memory_bytes: 1 << 20, on_long_run: None };
    let (script, mut witness) = (Script::new(b"server.call('GET')").unwrap(), Witness(None));
    let invocation = Invocation { keys: &[], arguments: &[], resp3: false, seed: 0, limits };
    assert_eq!(ringcache_script::run(&script, invocation, &mut witness, &mut Vec::new()), Err(Stop::Halted));
    assert_eq!(witness.0, Some(false));
}

#[test]
fn strings_that_differ_only_where_stock_lua_does_not_look_have_hashes_of_their_own() {
    // A table lists its keys by their hashes, and keys with one hash in the order in which they came, or its reverse.
    let source = "local t, rises, last = {}, 0, 0
        for i = 1, 200 do t[string.format('%04d', i) .. ('x'):rep(2044)] = i end
        for _, i in pairs(t) do if math.abs(i - last) == 1 then rises = rises + 1 end last = i end
        return rises < 50 and 'scattered' or rises";
    assert_says(source, "scattered");
}
