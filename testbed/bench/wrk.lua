-- Arguments: the objects' size, how many there are, a seed, Zipf's exponent, and 1 for CMCD.
local before, after, objects, session
local weights, sent = {}, 0
local CMCD = "?CMCD=bl%%3D%d%%2Cbr%%3D3200%%2Cd%%3D2000%%2Cmtp%%3D%d%%2Cot%%3Dv%%2Csid%%3D%%22%s-%d%%22"

function init(arguments)
  before = "GET /synthetic/" .. arguments[1] .. "/"
  objects = tonumber(arguments[2])
  after = " HTTP/1.1\r\nHost: " .. wrk.host .. ":" .. wrk.port .. "\r\n\r\n"
  math.randomseed(tonumber(arguments[3]))
  local zipf = tonumber(arguments[4])
  for rank = 1, zipf > 0 and objects or 0 do
    weights[rank] = (weights[rank - 1] or 0) + rank ^ -zipf
  end
  session = arguments[5] == "1" and arguments[3]
end

local function draw()
  if #weights == 0 then return math.random(0, objects - 1) end
  local point, low, high = math.random() * weights[objects], 1, objects
  while low < high do
    local middle = math.floor((low + high) / 2)
    if weights[middle] < point then low = middle + 1 else high = middle end
  end
  return low - 1
end

function request()
  sent = sent + 1
  local query = session and CMCD:format(sent % 300 * 100, sent % 997 * 100, session, sent) or ""
  return before .. draw() .. query .. after
end

function done(summary, latency)
  local failed = summary.errors
  print(string.format('{"requests": %d, "errors": %d, "p50": %d, "p99": %d}', summary.requests,
    failed.connect + failed.read + failed.write + failed.status + failed.timeout,
    latency:percentile(50), latency:percentile(99)))
end
