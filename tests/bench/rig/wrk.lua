-- wrk's half of wrk.py, which puts the table `plan` in front of this text.

local threads, prepared, tokens = {}, {}, {}
local counter = -1 -- wrk asks for one request that it never sends

function setup(thread)
  table.insert(threads, thread)
end

local function format(request, token, values)
  local method, path, body = unpack(request)
  if values then
    path, body = path:gsub("<(%a+)>", values), body and body:gsub("<(%a+)>", values)
  end
  return wrk.format(method, "/v1/" .. path, { ["X-Vault-Token"] = token }, body)
end

function init()
  if plan.tokens then
    for token in io.lines(plan.tokens) do tokens[#tokens + 1] = token end
  end
  for i, request in ipairs(plan.requests) do prepared[i] = format(request, plan.token) end
  -- Each run would otherwise pick the same keys, and find them cached by the one before.
  math.randomseed(plan.seed)
  print("started")
  io.flush()
end

if plan.count or plan.keys then
  function request()
    local values = { n = plan.count and counter or math.random(plan.keys) - 1 }
    values.left = plan.deadline and math.max(1, plan.deadline - os.time())
    counter = counter + 1
    return format(plan.requests[1], plan.tokens and tokens[math.random(#tokens)] or plan.token, values)
  end
else
  function request() return prepared[math.random(#prepared)] end
end

-- Defining `response` makes wrk parse every reply, so plain loads go without.
if plan.count then
  local allowed, answered = 0, 0
  local issued = plan.issued and assert(io.open(plan.issued, "a"))

  -- Parks the connections once enough requests are on their way.
  function delay()
    allowed = allowed + 1
    return allowed <= plan.count and 0 or 86400000
  end

  function response(status, _, body)
    if status >= 400 then
      print("refused with " .. status .. " after " .. answered .. " replies: " .. body)
      io.flush()
    end
    answered = answered + 1
    local token = issued and body:match('"client_token":"([^"]+)"')
    if token then issued:write(token, "\n") end
    if answered == plan.count or answered % 1000 == 0 then
      if issued then issued:flush() end
      print(answered)
      io.flush()
    end
  end
elseif plan.tally then
  replies = {}
  function response(status, headers, body)
    local retry = (headers["Retry-After"] or headers["retry-after"]) and "yes" or "no"
    local kind = status .. "\t" .. retry .. "\t" .. (status >= 400 and body:match('%["(.*)"%]') or "")
    replies[kind] = (replies[kind] or 0) + 1
  end
end

function done(summary, latency)
  for kind, count in pairs(threads[1]:get("replies") or {}) do print("replies\t" .. count .. "\t" .. kind) end
  local errors = summary.errors
  print(string.format("summary\t%d\t%d\t%d\t%d\t%d\t%d", summary.requests, errors.status,
    errors.connect + errors.read + errors.write + errors.timeout, summary.duration,
    latency:percentile(50), latency:percentile(99)))
end
