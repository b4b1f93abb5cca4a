-- Wireshark plug-in for the QoS extensions of qosd. `qosd dissector` prints it; the filter name is qosd.
-- It runs after Wireshark's own OSPF dissector and only adds to what that shows.

local declared = {} --[[ filled in by dissector.py ]]

-- It may be both installed and named with -X.
local known, earlier = pcall(Dissector.get, "qosd")
if known and earlier then return end

local qosd = Proto("qosd", "OSPFv3 QoS extensions")
local datagram = Proto("qosd_request", "qosd path request")

local HEADER, LSA_HEADER, SEAL = 16, 20, 4
local HELLO, DESCRIPTION, UPDATE = 1, 2, 4
local MOST_NAMED = 8
local OSPF, LINK_LOCAL = 89, 0xfe80

---- Units. `read` gives the value that filters see, and the text that people see.

local function scaled(value, steps)
    for i, step in ipairs(steps) do
        if value >= step[1] or i == #steps then return string.format("%.4g %s", value / step[1], step[2]) end
    end
end

local function rate(bits)
    return bits, scaled(bits:tonumber(), {{1e9, "Gbit/s"}, {1e6, "Mbit/s"}, {1e3, "kbit/s"}, {1, "bit/s"}})
end

local function time(seconds)
    return seconds, scaled(seconds, {{1, "s"}, {1e-3, "ms"}})
end

local function exponential(code, base)  -- RFC 2676 3.2
    return code % 8192 * base ^ math.floor(code / 8192)
end

local function has_bit(value, bit)
    return math.floor(value / bit) % 2 == 1
end

local function whole(range)
    return range:uint(), string.format("%.0f", range:uint())
end

local function set_bits(range)
    local numbers = {}
    for bit = 0, 31 do
        if has_bit(range:uint(), 2 ^ bit) then table.insert(numbers, bit) end
    end
    return range:uint(), #numbers > 0 and table.concat(numbers, " ") or "none"
end

local number = {type = ftypes.UINT32, read = whole, dull = "0"}
local units = {
    U8 = number,
    PaddedU8 = number,
    U16 = number,
    U32 = number,
    Label = number,
    BitSet = {type = ftypes.UINT32, read = set_bits, dull = "none"},
    Flag = {type = ftypes.UINT8, dull = "no", read = function(range)
        return math.min(range:uint(), 1), range:uint() > 0 and "yes" or "no"
    end},
    choice = {type = ftypes.UINT32, read = function(range, scalar)
        return range:uint(), scalar.names[range:uint()] or "unknown (" .. range:uint() .. ")"
    end},
    RouterId = {type = ftypes.IPv4, read = function(range)
        local bytes = range:bytes()
        local text = string.format("%d.%d.%d.%d",
            bytes:get_index(0), bytes:get_index(1), bytes:get_index(2), bytes:get_index(3))
        return nil, text
    end},
    Address = {type = ftypes.IPv6, read = function(range) return nil, tostring(range:ipv6()) end},
    BitRate = {type = ftypes.UINT64, read = function(range) return rate(range:uint64()) end},
    Bandwidth = {type = ftypes.UINT64, read = function(range)
        local bits = 8 * exponential(65535 - range:uint(), 8)
        return rate(UInt64.new(bits % 2 ^ 32, math.floor(bits / 2 ^ 32)))
    end},
    Delay = {type = ftypes.DOUBLE, read = function(range) return time(exponential(range:uint(), 4) / 1e6) end},
    Milliseconds = {type = ftypes.DOUBLE, read = function(range) return time(range:uint() / 1e3) end},
    Microseconds = {type = ftypes.DOUBLE, read = function(range) return time(range:uint() / 1e6) end},
    Loss = {type = ftypes.DOUBLE, read = function(range)
        local fraction = math.min(range:uint() / 1e4, 1)
        return fraction, string.format("%.4g%%", 100 * fraction)
    end},
}

---- Fields

local fields = {}

local function field(title, name, type, names, meaning)
    local whole_number = type == ftypes.UINT8 or type == ftypes.UINT32 or type == ftypes.UINT64
    local made = ProtoField.new(title, "qosd." .. name, type, names, whole_number and base.DEC or base.NONE,
        nil, meaning)
    table.insert(fields, made)
    return made
end

local function titles(codes)
    local found = {}
    for code, name in pairs(codes) do found[code] = declared.records[name].title end
    return found
end

for name, record in pairs(declared.records) do
    record.field = field(record.title, name, ftypes.NONE)
    for _, scalar in ipairs(record.scalars) do
        local unit = assert(units[scalar.unit], "dissector.lua cannot show a " .. scalar.unit)
        scalar.field = field(scalar.title, name .. "." .. scalar.name, unit.type, scalar.names, scalar.meaning)
    end
    for _, list in ipairs(record.lists) do
        list.field = field(list.title, name .. "." .. list.name, ftypes.UINT32, nil, list.meaning)
    end
end

local type_field = field("Type", "type", ftypes.UINT8, titles(declared.packets))
local q_field = field("Q-bit", "q", ftypes.UINT8, nil, "The router speaks the QoS extensions")
local lsa_field = field("QoS LSA", "lsa", ftypes.NONE)
local lsa_router_field = field("Advertising router", "lsa.router", ftypes.IPv4)
local tlv_type_field = field("TLV type", "tlv.type", ftypes.UINT32, titles(declared.tlvs))
local tlv_length_field = field("TLV length", "tlv.length", ftypes.UINT32)
local seal_length_field = field("Length", "seal.length", ftypes.UINT32)
local seal_checksum_field = field("Checksum", "seal.checksum", ftypes.UINT32)
local unknown_field = field("Unknown bytes", "unknown", ftypes.BYTES)
local text_field = field("Text", "text", ftypes.STRING)
qosd.fields = fields

-- A protocol of its own, so that the filter `qosd` still means routing packets.
local labelled = Proto("qosd_label", "qosd label")
local label_field = ProtoField.uint32("qosd_label.value", "Label")
local label_kind_field = ProtoField.string("qosd_label.kind", "Kind")
labelled.fields = {label_field, label_kind_field}

local malformed = ProtoExpert.new("qosd.malformed", "Malformed", expert.group.MALFORMED, expert.severity.ERROR)
qosd.experts = {malformed}

---- Reading. A cursor never passes its `stop`.

local function cursor(tvb, start, stop)
    return {tvb = tvb, at = start, stop = stop}
end

local function take(from, size)
    if from.at + size > from.stop then error({cut_at = from.stop}) end
    from.at = from.at + size
    return from.tvb(from.at - size, size)
end

local function part(from, size)
    if from.at + size > from.stop then error({cut_at = from.stop}) end
    from.at = from.at + size
    return cursor(from.tvb, from.at - size, from.at)
end

local function show_rest(from, tree)
    if from.at < from.stop then tree:add(unknown_field, take(from, from.stop - from.at)) end
end

-- Runs `read`, and marks the tree if the bytes end too soon.
local function guarded(from, tree, read)
    local fine, result = pcall(read)
    if fine then return result end
    if type(result) ~= "table" then error(result, 0) end
    if result.cut_at == from.tvb:len() and from.tvb:len() < from.tvb:reported_len() then
        tree:append_text(" [cut off by the capture]")
        return "[cut off by the capture]"
    end
    tree:add_proto_expert_info(malformed, "The bytes end inside a field")
    return "[malformed]"
end

local function abridged(names, separator)
    local text = table.concat(names, separator, 1, math.min(#names, MOST_NAMED))
    return #names > MOST_NAMED and text .. " and " .. #names - MOST_NAMED .. " more" or text
end

-- Returns a summary, the router or prefix that stands for the record in a list, and each field's text.
local function show_fields(record, from, tree)
    local summary, texts, short = {}, {}, nil
    for _, scalar in ipairs(record.scalars) do
        local unit, range = units[scalar.unit], take(from, scalar.step):range(0, scalar.size)
        local value, text = unit.read(range, scalar)
        local item = value and tree:add(scalar.field, range, value) or tree:add(scalar.field, range)
        item:set_text(scalar.title .. ": " .. text)
        if scalar.names and not scalar.names[value] then
            item:add_proto_expert_info(malformed, "No such " .. scalar.name)
        end
        if text ~= unit.dull then table.insert(summary, scalar.name .. "=" .. text) end
        texts[scalar.name] = text
        if scalar.unit == "RouterId" then short = short or text end
    end
    for _, list in ipairs(record.lists) do
        local count, kind, names = take(from, 4), declared.records[list.of], {}
        local start, branch = from.at - 4, tree:add(list.field, count)
        for _ = 1, count:uint() do
            local first, item = from.at, branch:add(kind.field, from.tvb(from.at, 0))
            local text, name = show_fields(kind, from, item)
            item:set_text(kind.title .. ": " .. text):set_len(from.at - first)
            table.insert(names, name)
        end
        branch:set_len(from.at - start)
        if count:uint() > 0 then
            table.insert(summary, list.name .. "=" .. (#names > 0 and abridged(names, " ") or count:uint()))
        end
    end
    local prefix = texts.address and texts.length and texts.address .. "/" .. texts.length
    return table.concat(summary, ", "), short or prefix, texts
end

local function show_record(record, from, tree, after)
    local item = tree:add(record.field, from.tvb(from.at, from.stop - from.at))
    local texts
    local summary = guarded(from, item, function()
        local text, _, found = show_fields(record, from, item)
        texts = found
        after(from, item)
        return text
    end)
    item:set_text(record.title .. ": " .. summary)
    return record.title .. ": " .. summary, texts
end

local function sums_to_zero(range)  -- RFC 1071
    local bytes, total = range:bytes(), 0
    for i = 0, bytes:len() - 1 do total = total + bytes:get_index(i) * (i % 2 == 0 and 256 or 1) end
    return total > 0 and total % 65535 == 0
end

local function show_extension(record, body, tree)
    local start = body.at
    return show_record(record, body, tree, function(from, item)
        if not record.sealed then return show_rest(from, item) end
        show_rest(part(from, math.max(from.stop - from.at - SEAL, 0)), item)
        local length, checksum = take(from, 2), take(from, 2)
        local right = length:uint() == from.stop - start and sums_to_zero(from.tvb(start, from.stop - start))
        item:add(seal_length_field, length)
        item:add(seal_checksum_field, checksum):set_text(
            string.format("Checksum: 0x%04x [%s]", checksum:uint(), right and "correct" or "incorrect"))
        if not right then item:add_proto_expert_info(malformed, "Wrong length or checksum") end
    end)
end

local function show_qos_lsa(header, body, tree)
    local _, router = units.RouterId.read(header:range(8, 4))
    local item = tree:add(lsa_field, body.tvb(body.at - LSA_HEADER, body.stop - body.at + LSA_HEADER))
    item:append_text(" of " .. router):add(lsa_router_field, header:range(8, 4))
    local free = {}
    local problem = guarded(body, item, function()
        while body.at < body.stop do
            local code, length = take(body, 2), take(body, 2)
            local value, record = part(body, length:uint()), declared.records[declared.tlvs[code:uint()]]
            local function show_header(_, branch)
                branch:add(tlv_type_field, code)
                branch:add(tlv_length_field, length)
                show_rest(value, branch)
            end
            if record then
                local _, texts = show_record(record, value, item, show_header)
                table.insert(free, texts and texts.free)
            else
                show_header(value, item:add(code, "Unknown TLV " .. code:uint()))
            end
            body.at = body.at + -length:uint() % 4
        end
    end)
    local detail = problem or #free > 0 and "(free " .. abridged(free, ", ") .. ")"
    return "QoS LSA " .. router .. (detail and " " .. detail or "")
end

---- Packets

local WITH_OPTIONS = {
    [0x2001] = "Router-LSA", [0x2002] = "Network-LSA", [0x2004] = "Inter-Area-Router-LSA", [0x0008] = "Link-LSA",
}

local function show_q_bit(from, offset, branch, where)
    if from.at + offset + 3 > from.stop then return false end
    local options = from.tvb(from.at + offset, 3)
    if not has_bit(options:uint(), declared.q_bit) then return false end
    branch():add(q_field, options, 1):set_text("Q-bit: set in the " .. where)
    return true
end

-- Wireshark itself marks an update whose LSAs do not fit.
local function show_update(body, branch)
    local notes = {}
    body.at = body.at + 4
    while body.at + LSA_HEADER <= body.stop do
        local header = take(body, LSA_HEADER)
        local kind, length = header:range(2, 2):uint(), header:range(18, 2):uint()
        if length < LSA_HEADER then break end
        local lsa = part(body, math.min(length - LSA_HEADER, body.stop - body.at))
        if kind == declared.qos_lsa then
            table.insert(notes, show_qos_lsa(header, lsa, branch()))
        elseif WITH_OPTIONS[kind] then
            local _, router = units.RouterId.read(header:range(8, 4))
            show_q_bit(lsa, 1, branch, WITH_OPTIONS[kind] .. " of " .. router)
        end
    end
    return notes
end

local ospf_version = Field.new("ospf.version")

function qosd.dissector(_, pinfo, tree)
    local version = ospf_version()
    if not version or version.value ~= 3 or pinfo.in_error_pkt then return end
    -- The source is the frame, or the packet that fragments were joined into.
    local tvb, start = version.source, version.offset
    if tvb:len() < start + HEADER then return end
    local code, stop = tvb(start + 1, 1), math.min(start + tvb(start + 2, 2):uint(), tvb:len())
    if stop < start + HEADER then return end
    local body, made = cursor(tvb, start + HEADER, stop), nil
    local function branch()
        made = made or tree:add(qosd, tvb(start, stop - start))
        return made
    end

    local record = declared.records[declared.packets[code:uint()]]
    if record then
        branch():add(type_field, code)
        pinfo.cols.protocol = "QOSD"
        pinfo.cols.info = show_extension(record, body, branch())
    elseif code:uint() == HELLO or code:uint() == DESCRIPTION then
        if show_q_bit(body, code:uint() == HELLO and 5 or 1, branch, "Options") then
            pinfo.cols.info:append(" [Q]")
        end
    elseif code:uint() == UPDATE then
        for _, note in ipairs(show_update(body, branch)) do pinfo.cols.info:append(", " .. note) end
    end
end

function datagram.dissector(tvb, pinfo, tree)
    local record = tvb:len() >= 4 and declared.records[declared.datagrams[tvb:raw(0, 4)]]
    if not record then return 0 end
    pinfo.cols.protocol = "QOSD"
    pinfo.cols.info = show_record(record, cursor(tvb, 4, tvb:len()), tree:add(qosd, tvb()), function(from, item)
        if from.at == from.stop then return end
        local text = take(from, from.stop - from.at)
        item:add(text_field, text, text:string(ENC_UTF_8))
    end)
    return tvb:len()
end

local flow_label, next_header = Field.new("ipv6.flow"), Field.new("ipv6.nxt")
local destination = Field.new("ipv6.dst")

function labelled.dissector(_, pinfo, tree)
    local flow, protocol, to = flow_label(), next_header(), destination()
    if not (flow and protocol and to) or flow.value < declared.label_base or protocol.value == OSPF then return end
    -- Routers leave the flow labels of link-local and multicast packets as the sender chose them.
    if to.range:range(0, 2):uint() >= LINK_LOCAL then return end
    local label = flow.value - declared.label_base
    local kind = label < declared.first_detour and "path" or "detour"
    local item = tree:add(labelled, flow.range):append_text(string.format(": %s %d", kind, label))
    item:add(label_field, flow.range, label)
    item:add(label_kind_field, flow.range, kind)
    pinfo.cols.info:append(string.format(" [%s label %d]", kind, label))
end

register_postdissector(qosd)
register_postdissector(labelled)
DissectorTable.get("udp.port"):add(declared.udp_port, datagram)
