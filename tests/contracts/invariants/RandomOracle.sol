// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Role, Rule, Terms, isFlexibility} from "../../../contracts/Types.sol";
import "../support/Encoding.sol";
import {Placed, Result} from "../support/Fixture.sol";
import {Dice} from "./Dice.sol";

/// @title Clears any book under any rule, on a copper plate, with random rents, losses and chunks
abstract contract RandomOracle is Dice {
    struct Line {
        uint256 entry; // an index into the book
        address account;
        bool fixedLoad;
        uint8 flags;
        uint8 period;
        uint256 quantityJ;
        int256 limit;
        int256 dispatchLimit; // for storage, which may be run at a loss
        uint256 filledJ;
        bytes trades; // two bytes for the index of each
    }

    struct Clearance {
        Terms terms;
        Line[] lines;
        int256[] prices;
        uint24 round;
        Trade[] trades;
        bytes32 tradesHash;
    }

    /// @dev Whether the last proposal found too little supply for the fixed load.
    bool internal infeasible;

    /// @return result Right under the round's rule, unless the fixed load or the sponsor's bond cannot be met.
    /// @return ends For each chunk, the number of entries up to its end.
    function _propose(uint24 round) internal returns (Result memory result, uint256[] memory ends) {
        Clearance memory work;
        infeasible = false;
        work.terms = calendar.getTerms(round);
        work.lines = _lines(round, work.terms);
        work.prices = new int256[](work.terms.bidding.periods);
        (result.round, result.lossesJ) = (round, new int256[](work.prices.length));
        Rule rule = work.terms.bidding.rule;
        bytes memory table;
        for (uint256 period = 0; period < work.prices.length; ++period) {
            if (isFlexibility(rule)) _procure(work);
            else result.lossesJ[period] = int256(_cross(work, period));
            table = abi.encodePacked(table, int48(work.prices[period]));
        }
        work.round = round;
        if (rule == Rule.Bilateral) _pairUp(work);
        result.tradesHash = work.tradesHash;
        result.pages = new bytes[](1);
        result.pages[0] = repeat(table, work.terms.bidding.busCount);

        ends = new uint256[](1 + _below(3));
        (result.books, result.fills) = (new bytes[](ends.length), new bytes[](ends.length));
        uint256 from = 0;
        for (uint256 i = 0; i < ends.length; ++i) {
            uint256 count = books[round].length;
            ends[i] = i + 1 == ends.length ? count : from + _below(count - from + 1);
            result.books[i] = _book(round, from, ends[i]);
            for (; from < ends[i]; ++from) {
                if (!books[round][from].replaced) {
                    result.fills[i] = bytes.concat(result.fills[i], _fills(work, from));
                }
            }
        }
    }

    function _decode(Placed memory placed) internal pure returns (Line[] memory lines) {
        bytes memory data = placed.payload;
        lines = new Line[](uint16(bytes2(data)));
        for (uint256 i = 0; i < lines.length; ++i) {
            uint256 word;
            assembly {
                word := mload(add(add(data, 18), mul(16, i)))
            }
            Line memory line = lines[i];
            line.account = address(uint160(placed.entry >> 96));
            line.fixedLoad = uint8(placed.entry >> 24) == uint8(Role.Retailer);
            (line.flags, line.period) = (uint8(word >> 120), uint8(word >> 112));
            (line.quantityJ, line.limit) = (uint48(word >> 48), int48(uint48(word)));
        }
    }

    function _lines(uint24 round, Terms memory terms) private returns (Line[] memory lines) {
        lines = new Line[](books[round].length * 16);
        uint256 count = 0;
        for (uint256 i = 0; i < books[round].length; ++i) {
            if (books[round][i].replaced) continue;
            Line[] memory orders = _decode(books[round][i]);
            for (uint256 j = 0; j < orders.length; ++j) {
                Line memory line = lines[count++] = orders[j];
                (line.entry, line.dispatchLimit) = (i, line.limit);
                if (line.flags & STORAGE != 0 && _oneIn(2)) {
                    line.dispatchLimit = _sells(line) ? terms.bidding.priceFloor : terms.bidding.priceCap;
                }
                if (line.flags & REACTIVE != 0) line.filledJ = _below(line.quantityJ + 1);
            }
        }
        assembly {
            mstore(lines, count)
        }
    }

    /// @dev Tries each limit as the period's price, until what must trade on one side can on the other.
    function _cross(Clearance memory work, uint256 period) private returns (uint256 lossJ) {
        for (uint256 i = 0; i < work.lines.length; ++i) {
            work.prices[period] = work.lines[i].dispatchLimit;
            (uint256 leastSoldJ, uint256 mostSoldJ) = _range(work, period, true);
            (uint256 leastBoughtJ, uint256 mostBoughtJ) = _range(work, period, false);
            if (leastSoldJ > mostBoughtJ || leastBoughtJ > mostSoldJ) continue;
            uint256 volumeJ = _min(mostSoldJ, mostBoughtJ);
            Rule rule = work.terms.bidding.rule;
            if (rule != Rule.Continuous && rule != Rule.Bilateral) {
                lossJ = _below(_min(mostSoldJ - volumeJ, work.terms.maxLossJ) + 1);
            }
            _dispatch(work, period, true, volumeJ + lossJ - leastSoldJ);
            _dispatch(work, period, false, volumeJ - leastBoughtJ);
            return lossJ;
        }
        if (work.lines.length != 0) infeasible = true;
    }

    function _procure(Clearance memory work) private {
        work.prices[0] = _between(work.terms.bidding.priceFloor, work.terms.bidding.priceCap);
        uint256 leftJ = work.terms.requestJ;
        uint256 stopped = type(uint256).max;
        for (uint256 i = 0; i < work.lines.length; ++i) {
            Line memory line = work.lines[i];
            if (line.entry != stopped && line.limit <= work.prices[0]) {
                line.filledJ = _min(line.quantityJ, leftJ);
            }
            if (line.flags & INDIVISIBLE != 0 && line.filledJ != line.quantityJ) {
                (line.filledJ, stopped) = (0, line.entry);
            }
            leftJ -= line.filledJ;
        }
    }

    /// @dev Turns the fills into trades.
    function _pairUp(Clearance memory work) private {
        work.trades = new Trade[](work.lines.length);
        uint32 count = 0;
        for (uint256 i = 0; i < work.lines.length; ++i) {
            for (uint256 j = 0; j < work.lines.length; ++j) {
                (Line memory seller, Line memory buyer) = (work.lines[i], work.lines[j]);
                uint256 quantityJ = _min(seller.filledJ, buyer.filledJ);
                if (!_sells(seller) || _sells(buyer) || seller.period != buyer.period || quantityJ == 0) {
                    continue;
                }
                Trade memory trade =
                    Trade(count, seller.account, buyer.account, seller.period, uint48(quantityJ), 0, 0);
                trade.price = int48(work.prices[seller.period]);
                trade.charge = int48(_between(work.terms.bidding.priceFloor, buyer.limit)) - trade.price;
                (work.trades[count], work.tradesHash) = (trade, withTrade(work.tradesHash, trade));
                seller.trades = abi.encodePacked(seller.trades, uint16(count));
                buyer.trades = abi.encodePacked(buyer.trades, uint16(count++));
                (seller.filledJ, buyer.filledJ) = (seller.filledJ - quantityJ, buyer.filledJ - quantityJ);
            }
        }
    }

    function _fills(Clearance memory work, uint256 entry) private returns (bytes memory fills) {
        Rule rule = work.terms.bidding.rule;
        int256 storageLoss = 0;
        for (uint256 i = 0; i < work.lines.length; ++i) {
            Line memory line = work.lines[i];
            if (line.entry != entry) continue;
            int256 cleared = work.prices[line.period];
            if (rule == Rule.Bilateral) {
                fills = bytes.concat(fills, _sides(work, line));
                continue;
            }
            fills = bytes.concat(fills, line.filledJ == line.quantityJ ? WHOLE : fillJ(line.filledJ));
            if (rule == Rule.FlexPayAsBid || line.flags & REACTIVE != 0) {
                fills = abi.encodePacked(fills, int48(line.limit));
            } else if (rule == Rule.Continuous || rule == Rule.RealTime) {
                fills = abi.encodePacked(fills, int48(cleared + (line.limit - cleared) * _between(0, 2) / 2));
            } else if (line.flags & STORAGE != 0) {
                storageLoss += int256(line.filledJ)
                * (_sells(line) ? line.limit - cleared : cleared - line.limit);
            }
        }
        if (rule == Rule.DayAhead) {
            fills = abi.encodePacked(fills, int128(storageLoss > 0 ? storageLoss : int256(0)));
        }
        if (isFlexibility(rule)) fills = bytes.concat(fills, baseline(_between(-10, 10)));
    }

    function _sides(Clearance memory work, Line memory line) private view returns (bytes memory sides) {
        sides = abi.encodePacked(uint16(line.trades.length / 2));
        for (uint256 i = 0; i < line.trades.length; i += 2) {
            Trade memory trade = work.trades[field(line.trades, i, 2)];
            sides = bytes.concat(sides, _side(work.round, work.tradesHash, trade, _sells(line)));
        }
    }

    function _range(Clearance memory work, uint256 period, bool sells)
        private
        pure
        returns (uint256 leastJ, uint256 mostJ)
    {
        for (uint256 i = 0; i < work.lines.length; ++i) {
            int256 keenness = _keenness(work, work.lines[i], period, sells);
            if (keenness > 0) leastJ += work.lines[i].quantityJ;
            if (keenness >= 0) mostJ += work.lines[i].quantityJ;
        }
    }

    function _dispatch(Clearance memory work, uint256 period, bool sells, uint256 marginalJ) private pure {
        for (uint256 i = 0; i < work.lines.length; ++i) {
            Line memory line = work.lines[i];
            int256 keenness = _keenness(work, line, period, sells);
            if (keenness > 0) line.filledJ = line.quantityJ;
            if (keenness == 0) marginalJ -= line.filledJ = _min(line.quantityJ, marginalJ);
        }
    }

    /// @return Positive if the order must be filled at the period's price, and zero if it may be.
    function _keenness(Clearance memory work, Line memory line, uint256 period, bool sells)
        private
        pure
        returns (int256)
    {
        if (line.period != period || _sells(line) != sells || line.flags & REACTIVE != 0) return -1;
        if (line.fixedLoad) return 1;
        return sells ? work.prices[period] - line.dispatchLimit : line.dispatchLimit - work.prices[period];
    }

    function _sells(Line memory line) internal pure returns (bool) {
        return line.flags & SELL != 0;
    }

    function _min(uint256 first, uint256 second) internal pure returns (uint256) {
        return first < second ? first : second;
    }
}
