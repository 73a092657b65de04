// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Order, Wire} from "./Wire.sol";

/// @dev A bilateral trade. The seller receives the price. The buyer pays the price and the charge.
struct Trade {
    uint256 index;
    address seller;
    address buyer;
    uint256 period;
    uint256 quantityJ;
    int256 price;
    int256 charge;
}

/// @title One party's side of a bilateral trade, as a chunk's fills carry it
/// @dev index (4 bytes) | other party (20) | quantity (6) | price (6, signed) | charge (6, signed) | length of the
/// signature (2) | this party's signature
library Trades {
    using Wire for bytes;

    uint256 internal constant HEAD_BYTES = 44;
    bytes32 private constant TYPEHASH = keccak256(
        "Trade(uint24 round,bytes32 tradesHash,uint8 epoch,uint32 index,address seller,address buyer,uint8 period,uint48 quantityJ,int48 price,int48 charge)"
    );

    /// @dev Unpacks the side at `offset`, which belongs to an order of `account`. The caller checks where it ends.
    function read(bytes calldata fills, uint256 offset, address account, Order order)
        internal
        pure
        returns (Trade memory trade, bytes calldata signature)
    {
        address other = address(uint160(fills.unsigned(offset + 4, 20)));
        (trade.seller, trade.buyer) = order.has(Wire.SELL) ? (account, other) : (other, account);
        (trade.index, trade.period) = (fills.unsigned(offset, 4), order.period());
        trade.quantityJ = fills.unsigned(offset + 24, 6);
        (trade.price, trade.charge) = (fills.signed(offset + 30, 6), fills.signed(offset + 36, 6));
        signature = fills.slice(offset + HEAD_BYTES, fills.unsigned(offset + 42, 2));
    }

    /// @dev Returns what a party signs. It covers all the result's trades, so it is void if they are renegotiated.
    /// @param epoch How often the party has voided its signatures.
    function structHash(Trade memory trade, uint24 round, bytes32 tradesHash, uint256 epoch)
        internal
        pure
        returns (bytes32)
    {
        return keccak256(abi.encode(TYPEHASH, round, tradesHash, epoch, trade));
    }
}
