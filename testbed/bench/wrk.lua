-- Arguments: the objects' size, how many there are, and a seed.
local before, objects

function init(arguments)
  before = "GET /synthetic/" .. arguments[1] .. "/"
  objects = tonumber(arguments[2])
  after = " HTTP/1.1\r\nHost: " .. wrk.host .. ":" .. wrk.port .. "\r\n\r\n"
  math.randomseed(tonumber(arguments[3]))
end

function request()
  return before .. math.random(0, objects - 1) .. after
end

function done(summary, latency)
  local failed = summary.errors
  print(string.format('{"requests": %d, "errors": %d, "p50": %d, "p99": %d}', summary.requests,
    failed.connect + failed.read + failed.write + failed.status + failed.timeout,
    latency:percentile(50), latency:percentile(99)))
end
