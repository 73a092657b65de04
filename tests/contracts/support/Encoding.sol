// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

// The packed encodings of docs/contracts.md, written apart from the contracts' own.

uint256 constant KWH = 3_600_000;
int256 constant PRICE = 1e9; // one token for a kWh
bytes constant WHOLE = hex"01"; // the fill of all of an order
bytes constant NO_READING = hex"00000000000000";

uint8 constant BUY = 0;
uint8 constant SELL = 1;
uint8 constant TAKER = 2;
uint8 constant STORAGE = 4;
uint8 constant REACTIVE = 8;
uint8 constant INDIVISIBLE = 16;
uint8 constant WITHDRAWN = 32;

struct Trade {
    uint32 index;
    address seller;
    address buyer;
    uint8 period;
    uint48 quantityJ;
    int48 price;
    int48 charge;
}

function order(uint256 flags, uint256 period, uint256 bus, uint256 quantityJ, int256 limit)
    pure
    returns (bytes memory)
{
    return abi.encodePacked(uint8(flags), uint8(period), uint16(bus), uint48(quantityJ), int48(limit));
}

function payload(bytes memory orders) pure returns (bytes memory) {
    return abi.encodePacked(uint16(orders.length / 16), orders);
}

function fillJ(uint256 quantityJ) pure returns (bytes memory) {
    return quantityJ == 0 ? bytes(hex"00") : abi.encodePacked(uint8(2), uint48(quantityJ));
}

function fill(uint256 kwh) pure returns (bytes memory) {
    return fillJ(kwh * KWH);
}

function fillAt(uint256 kwh, int256 tokens) pure returns (bytes memory) {
    return bytes.concat(fill(kwh), price(tokens));
}

function price(int256 tokens) pure returns (bytes memory) {
    return abi.encodePacked(int48(tokens * PRICE));
}

function baseline(int256 kwh) pure returns (bytes memory) {
    return abi.encodePacked(int56(kwh * int256(KWH)));
}

function readingJ(int256 netExportJ) pure returns (bytes memory) {
    return abi.encodePacked(int56(4 * netExportJ + 1));
}

function reading(int256 kwh) pure returns (bytes memory) {
    return readingJ(kwh * int256(KWH));
}

function estimate(int256 kwh) pure returns (bytes memory) {
    return abi.encodePacked(int56(4 * kwh * int256(KWH) + 2));
}

/// @dev Reads a big-endian number of `size` bytes.
function field(bytes memory data, uint256 offset, uint256 size) pure returns (uint256 value) {
    assembly {
        value := shr(sub(256, mul(8, size)), mload(add(add(data, 32), offset)))
    }
}

function slice(bytes memory data, uint256 offset, uint256 size) pure returns (bytes memory piece) {
    piece = new bytes(size);
    assembly {
        mcopy(add(piece, 32), add(add(data, 32), offset), size)
    }
}

/// @dev Adds a trade to the running hash of a result's trades, which come in the order of their sellers' sides.
function withTrade(bytes32 tradesHash, Trade memory trade) pure returns (bytes32) {
    return keccak256(abi.encode(tradesHash, keccak256(abi.encode(trade))));
}

function repeat(bytes memory piece, uint256 times) pure returns (bytes memory whole) {
    whole = new bytes(piece.length * times);
    for (uint256 i = 0; i < times; ++i) {
        assembly {
            mcopy(add(add(whole, 32), mul(i, mload(piece))), add(piece, 32), mload(piece))
        }
    }
}

function link(bytes26 previous, uint256 entry, bytes32 payloadHash) pure returns (bytes26) {
    return bytes26(keccak256(abi.encode(previous, entry, payloadHash)));
}
