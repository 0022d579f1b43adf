-- `memcached -l 127.0.0.1 -p 22122 -o proxy_config=memcached-proxy.lua`: one address in front of three nodes, and a
-- standby that takes the keys of one that has failed. docs/fleets.md explains the two bounds on stale values.

-- Keys follow the positions in these lists: add a node at the end, and replace one in its place.
local NODES = { "127.0.0.1:11211", "127.0.0.1:11212", "127.0.0.1:11213" }
local STANDBYS = { "127.0.0.1:11214" }

-- The longest TTLs, in seconds. The standby misses the writes between two failures, and a node those during one.
-- routelib's route_ttl will not do, since it also lengthens TTLs.
local STANDBY_TTL = 10
local NODE_TTL = 3600

-- A larger TTL is a Unix time.
local MAX_RELATIVE_TTL = 30 * 24 * 3600

local TTL_POSITION = {
    [mcp.CMD_SET] = 4,
    [mcp.CMD_ADD] = 4,
    [mcp.CMD_REPLACE] = 4,
    [mcp.CMD_CAS] = 4,
    [mcp.CMD_TOUCH] = 3,
    [mcp.CMD_GAT] = 2,
    [mcp.CMD_GATS] = 2,
}
local IS_META = { [mcp.CMD_MG] = true, [mcp.CMD_MS] = true, [mcp.CMD_MD] = true, [mcp.CMD_MA] = true }
-- These could keep a stale value on the standby for ever, so they never go there.
local RENEWS = { [mcp.CMD_TOUCH] = true, [mcp.CMD_GAT] = true, [mcp.CMD_GATS] = true }

local function outlives(ttl, limit)
    if ttl == nil then
        return false -- The node will refuse it.
    elseif ttl > MAX_RELATIVE_TTL then
        return ttl - os.time() > limit
    end
    return ttl == 0 or ttl > limit
end

local function limit_flag(request, flag, limit)
    local is_present, ttl = request:flag_token_int(flag)
    if is_present and outlives(ttl, limit) then
        request:flag_set(flag, limit)
    end
end

local function limit_ttl(request, limit)
    local command = request:command()
    local position = TTL_POSITION[command]
    if position and outlives(request:token_int(position), limit) then
        request:token(position, limit)
    elseif IS_META[command] then
        if command == mcp.CMD_MS and not request:has_flag("T") then
            request:flag_set("T", limit)
        end
        limit_flag(request, "T", limit)
        limit_flag(request, "N", limit)
    end
end

-- A node that refuses a request has not failed. The proxy's own errors have the same code, but no text.
local function is_answered(reply)
    return reply:ok() or (reply:raw_string() or "") ~= ""
end

local function handler(context, pools)
    return function(request)
        local command = request:command()
        limit_ttl(request, NODE_TTL)
        local reply = context:enqueue_and_wait(request, pools.nodes)
        if is_answered(reply) or RENEWS[command] then
            return reply
        end
        -- A request that is edited after it was sent forgets its `noreply` or `q`, and its client gets a stray reply.
        local copy = mcp.request(request:raw_line() .. "\r\n", request)
        if IS_META[command] and command ~= mcp.CMD_MS then
            copy:flag_del("T")
        end
        limit_ttl(copy, STANDBY_TTL)
        return context:enqueue_and_wait(copy, pools.standbys)
    end
end

local function pool(name, addresses)
    local backends = {}
    for position, address in ipairs(addresses) do
        local host, port = address:match("^(.+):(%d+)$")
        backends[position] = mcp.backend({ label = name .. position, host = host, port = port })
    end
    -- With one connection to each node, all of the proxy's threads see it return at the same moment.
    return mcp.pool(backends, { iothread = true, seed = name })
end

function mcp_config_pools()
    -- A flash device that hangs holds a write for up to 500 ms, and a read for 2 seconds. Without flash, 0.5 will do.
    mcp.backend_read_timeout(4)
    mcp.backend_connect_timeout(1)
    mcp.backend_retry_waittime(3)
    return { nodes = pool("node", NODES), standbys = pool("standby", STANDBYS) }
end

function mcp_config_routes(pools)
    local route = mcp.funcgen_new()
    local handles = { nodes = route:new_handle(pools.nodes), standbys = route:new_handle(pools.standbys) }
    route:ready({ n = "standby", f = handler, a = handles })
    mcp.attach(mcp.CMD_ANY_STORAGE, route)
end
