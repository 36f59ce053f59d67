-- Builds the globals that scripts see.
--
-- Every table that outlives a script is reached only through an empty, read-only view. Functions that catch errors
-- pass them to native.caught, which raises again if the script has been stopped. Functions of Lua's own libraries
-- that could run for long without executing an instruction are given a bound here.

local native, libraries = ...

local error, next, rawget, rawset, select, setmetatable, type = error, next, rawget, rawset, select, setmetatable, type
local pairs, pcall, tonumber, tostring, unpack = pairs, pcall, tonumber, tostring, unpack
local concat, insert, remove, sort = table.concat, table.insert, table.remove, table.sort
local create, resume = coroutine.create, coroutine.resume
local caught, check = native.caught, native.check

local READ_ONLY = "Attempt to modify a readonly table"
-- No table that fits in a script's memory has more elements, but one with holes can claim any length.
local MAX_LENGTH = 2 ^ 24

-- The real table behind each view.
local behind = {}

local function refuse_write()
  error(READ_ONLY, 2)
end

local hidden = setmetatable({}, { __newindex = refuse_write, __metatable = false })
behind[hidden] = {}

local function view(real)
  local front = setmetatable({}, { __index = real, __newindex = refuse_write, __metatable = hidden })
  behind[front] = real
  return front
end

local globals = {
  _VERSION = _VERSION, assert = assert, error = error, gcinfo = gcinfo, getmetatable = getmetatable, ipairs = ipairs,
  next = next, rawequal = rawequal, select = select, setmetatable = setmetatable, tonumber = tonumber,
  tostring = tostring, type = type,
}
local environment = view(globals)
globals._G = environment

function globals.rawget(t, key)
  return rawget(behind[t] or t, key)
end

function globals.rawset(t, key, value)
  if behind[t] then error(READ_ONLY, 0) end
  return rawset(t, key, value)
end

local function next_behind(front, key)
  return next(behind[front], key)
end

function globals.pairs(t)
  if behind[t] then return next_behind, t, nil end
  return pairs(t)
end

-- Lua's own unpack computes the number of results in an int that can overflow (CVE-2025-46817).
function globals.unpack(t, first, last)
  if first == nil and last == nil then return unpack(t) end
  local from, to = tonumber(first or 1), tonumber(last or type(t) == "table" and #t)
  if from and to and not (from > -2 ^ 30 and from < 2 ^ 30 and to > -2 ^ 30 and to < 2 ^ 30) then
    if from > to then return end
    error("too many results to unpack", 2)
  end
  return unpack(t, first, last)
end

-- The collector's settings would outlive the script, so they cannot be changed.
local SETTINGS = { stop = 0, restart = 0, setpause = 200, setstepmul = 200 }

function globals.collectgarbage(option, size)
  check()
  return SETTINGS[option] or collectgarbage(option, tonumber(size) and 0)
end

-- Errors

local function as_pcall(ok, ...)
  if ok then return true, ... end
  local problem = caught((...))
  local text = type(problem) == "table" and rawget(problem, "err")
  return false, type(text) == "string" and text or problem
end

function globals.pcall(...)
  return as_pcall(pcall(...))
end

-- The handler runs after the stack has unwound. Before that, the time limit might not be in force.
local function as_xpcall(handler, ok, ...)
  if ok then return true, ... end
  local handled, result = pcall(handler, caught((...)))
  if handled then return false, result end
  caught(result)
  return false, "error in error handling"
end

function globals.xpcall(body, handler)
  return as_xpcall(handler, pcall(body))
end

-- Each coroutine counts its own instructions, so a tree of short ones would never be interrupted.
local function as_resume(ok, ...)
  check()
  if ok then return true, ... end
  return false, caught((...))
end

local function as_wrapped(ok, ...)
  if ok then return ... end
  error((...), 0)
end

libraries.coroutine = {
  create = create, running = coroutine.running, status = coroutine.status, yield = coroutine.yield,
}

function libraries.coroutine.resume(...)
  return as_resume(resume(...))
end

function libraries.coroutine.wrap(body)
  local thread = create(body)
  return function(...)
    return as_wrapped(as_resume(resume(thread, ...)))
  end
end

-- Loading

function globals.loadstring(source, name)
  return native.compile(source, name, environment)
end

-- The reader finishes before the parser starts, so no script runs in the middle of a compilation.
function globals.load(reader, name)
  local pieces = {}
  for piece in reader do
    if piece == "" then break end
    pieces[#pieces + 1] = piece
  end
  return native.compile(concat(pieces), name or "=(load)", environment)
end

-- Tables

local function check_shift(t, position)
  if behind[t] then error(READ_ONLY, 0) end
  position = tonumber(position)
  if type(t) == "table" and position then
    if not (position > -MAX_LENGTH and position < 2 ^ 31 and #t < MAX_LENGTH) then
      error("position out of bounds", 3)
    end
    if #t - position > 1000 then check() end
  end
end

local tables = { concat = concat, getn = table.getn, maxn = table.maxn, setn = table.setn }
libraries.table = tables

function tables.insert(t, ...)
  if behind[t] or select("#", ...) ~= 1 then check_shift(t, (...)) end
  insert(t, ...)
end

function tables.remove(t, position)
  if position ~= nil then check_shift(t, position) end
  return remove(t, position)
end

local function less(a, b)
  return a < b
end

-- Every comparison runs Lua code, where the time limit applies.
function tables.sort(t, before)
  if type(t) == "table" and #t >= MAX_LENGTH then error("array too big", 2) end
  if type(before) == "function" then
    sort(t, function(a, b) return (before(a, b)) end)
  else
    sort(t, before == nil and less or before)
  end
end

function tables.foreach(t, visit)
  for key, value in next, t do
    local result = visit(key, value)
    if result ~= nil then return result end
  end
end

function tables.foreachi(t, visit)
  for index = 1, #t do
    local result = visit(index, rawget(t, index))
    if result ~= nil then return result end
  end
end

-- Strings

local strings = libraries.string

function strings.gmatch(subject, pattern)
  subject, pattern = native.two_strings(subject, pattern)
  local offset = 0
  local function advance(next_offset, ...)
    offset = next_offset or #subject + 1
    return ...
  end
  return function()
    return advance(native.match_from(subject, pattern, offset))
  end
end

strings.gfind = strings.gmatch

for name, library in pairs(libraries) do
  globals[name] = view(library)
end
-- This is Valkey's name for it.
globals.server = globals.redis

-- Strings share one metatable, which a script must not be able to change for the next (CVE-2025-46818).
local string_metatable = getmetatable("")
string_metatable.__index = strings
string_metatable.__metatable = view({ __index = globals.string })

setmetatable(globals, {
  __index = function(_, name)
    error("Script attempted to access nonexistent global variable '" .. tostring(name) .. "'", 2)
  end,
})

local function start(script, handler, keys, arguments)
  globals.KEYS, globals.ARGV = keys, arguments
  return xpcall(script, handler)
end

return environment, globals, start
