// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Deliveries, Delivery} from "../../../contracts/libraries/Deliveries.sol";
import {Imbalance, Sheet} from "../../../contracts/libraries/Imbalance.sol";
import {Intervals} from "../../../contracts/libraries/Intervals.sol";
import {Leg, Legs} from "../../../contracts/libraries/Legs.sol";
import {Money} from "../../../contracts/libraries/Money.sol";
import {Payouts} from "../../../contracts/libraries/Payouts.sol";
import {Claim, Holder, Positions} from "../../../contracts/libraries/Positions.sol";
import {Tiers} from "../../../contracts/libraries/Tiers.sol";
import {Entry, Wire} from "../../../contracts/libraries/Wire.sol";

/// @notice tools/prove shows that no input makes a `check_` function panic.
/// @dev Rounding reads only the product of a value and the token's unit, so a product of 192 bits stands for any
/// value and any decimals. The claims are `unchecked` because an overflow check is one more division to solve;
/// each result is bounded, there or by another check, so that nothing wraps.
contract Proofs {
    uint256 private constant SCALE = 3.6e15;
    int256 private constant KWH = 3.6e6;

    function check_ReceiptRoundsDown(uint192 product) public pure {
        assert(uint256(Money.toUnitsDown(int256(uint256(product)), 1)) == uint256(product) / SCALE);
    }

    function check_PaymentRoundsUpAsCollateralDoes(uint192 product) public pure {
        unchecked {
            assert(uint256(-Money.toUnitsDown(-int256(uint256(product)), 1)) == Money.toUnitsUp(product, 1));
        }
    }

    function check_CollateralRoundsUpByLessThanAUnit(uint192 product) public pure {
        uint256 units = Money.toUnitsUp(product, 1);
        unchecked {
            assert(units <= product && units * SCALE - product < SCALE);
        }
    }

    function check_DustOfATradeFallsToTheSponsor(uint192 product) public pure {
        unchecked {
            int256 value = int256(uint256(product));
            int256 paidOut = Money.toUnitsDown(value, 1) + Money.toUnitsDown(-value, 1);
            assert(paidOut == 0 || paidOut == -1);
        }
    }

    function check_SplitSharesOutNoMoreThanTheEarning(uint96 earning, uint16 keepBps, uint16 providerBps)
        public
        pure
    {
        if (keepBps > 10_000 || providerBps > 10_000) return;
        (uint256 withheld, uint256 provider) = Money.split(earning, keepBps, providerBps);
        assert(withheld <= earning);
        assert(provider <= withheld);
    }

    function check_KeptShareRoundsDown(uint96 earning, uint16 keepBps) public pure {
        if (keepBps > 10_000) return;
        (uint256 withheld,) = Money.split(earning, keepBps, 0);
        unchecked {
            uint256 exact = uint256(earning) * keepBps;
            uint256 kept = (earning - withheld) * 10_000;
            assert(kept <= exact && exact < kept + 10_000);
        }
    }

    function check_ProvidersShareRoundsDown(uint96 withheld, uint16 providerBps) public pure {
        (, uint256 provider) = Money.split(withheld, 0, providerBps);
        unchecked {
            uint256 exact = uint256(withheld) * providerBps;
            assert(provider * 10_000 <= exact && exact < provider * 10_000 + 10_000);
        }
    }

    function check_WithNoSpreadEveryoneIsInTheMiddleTier(uint48 earn) public pure {
        Tiers.Scale memory scale;
        unchecked {
            (scale.count, scale.sum) = (10, 10 * int256(uint256(earn)));
        }
        assert(Tiers.tier(scale, earn) == 2);
    }

    function check_EntryKeepsItsFields(
        address owner,
        uint48 micro,
        uint8 revision,
        uint8 part,
        uint8 role,
        uint16 size
    ) public pure {
        Entry entry = Wire.entry(owner, micro, revision, part, role, size);
        assert(entry.account() == owner && entry.lockMicro() == micro && entry.revision() == revision);
        assert(entry.part() == part && entry.role() == role && entry.payloadLength() == size);
        assert(!entry.claimsReplaced());
    }

    function check_HolderKeepsItsFields(address owner, uint48 micro, uint48 earn) public pure {
        Holder holder = Positions.newHolder(owner, micro, earn);
        assert(holder.account() == owner && holder.lockMicro() == micro && holder.earn() == earn);
    }

    function check_ClaimKeepsItsFields(uint8 flags, int96 cash, uint96 earning, uint16 count) public pure {
        Claim claim = Positions.newClaim(flags, cash, earning, count);
        assert(claim.cash() == cash && claim.earning() == earning && claim.deliveries() == count);
        assert(
            claim.has(Positions.METERED) == (flags & 1 != 0)
                && claim.has(Positions.IN_SPLIT) == (flags & 2 != 0)
        );
    }

    function check_DeliveryKeepsItsFields(uint16 cell, uint56 quantityJ, int56 price) public pure {
        Delivery delivery = Deliveries.pack(cell, quantityJ, price);
        assert(delivery.period() == cell >> 1 && delivery.sells() == (cell & 1 != 0));
        assert(uint256(delivery.quantityJ()) == quantityJ && delivery.worstPrice() == price);
    }

    function check_LegKeepsItsTimes(uint24 round, uint32 start, uint24 periodS, uint8 periods, uint96 due)
        public
        pure
    {
        Leg leg = Legs.ofRound(round, start, periodS, periods, -1, -1).withPosition(due, 0xffff);
        assert(leg.round() == round && leg.start() == start);
        assert(leg.periodS() == periodS && leg.periods() == periods);
    }

    function check_LegKeepsItsMoney(uint96 due, int8 direction, int48 penalty, uint16 size) public pure {
        Leg leg =
            Legs.ofRound(0xffffff, 0xffffffff, 0xffffff, 0xff, direction, penalty).withPosition(due, size);
        assert(leg.dueUnits() == due && leg.direction() == direction);
        assert(leg.penaltyPrice() == uint48(penalty) && leg.positionBytes() == size);
    }

    function check_PayoutKeepsItsFields(
        address owner,
        uint96 due,
        uint48 micro,
        uint8 tier,
        uint8 flags,
        int96 gain
    ) public view {
        bytes memory packed = new bytes(Payouts.BYTES + 32);
        Payouts.write(packed, 0, owner, due, micro, tier, flags, gain);
        (address account, uint256 dueUnits, uint256 lockMicro, uint256 marks, int256 gainUnits) =
            this.readPayout(packed);
        assert(account == owner && dueUnits == due && lockMicro == micro);
        assert(marks == flags && gainUnits == gain);
    }

    function check_BillIsHeldToNinetySixBitsAndKeepsItsSign(int256 units) public pure {
        int256 held = Money.toInt96(units);
        assert(
            held == units || (held == type(int96).max && units > held)
                || (held == -type(int96).max && units < held)
        );
    }

    /// @dev With the meter at zero, a sale costs its own price or the import price, whichever is higher.
    /// The quantity is fixed, because the solver does not finish on a product of two unknowns.
    function check_SellingAndNotDeliveringNeverPays(uint48 sale, uint48 shortfall) public view {
        int256 value = this.imbalanceValue(true, _price(sale), _price(shortfall), hex"01");
        unchecked {
            assert(value == -KWH * _price(sale > shortfall ? sale : shortfall));
        }
    }

    function check_BuyingAndNotUsingNeverPays(uint48 purchase, uint48 surplus) public view {
        int256 value = this.imbalanceValue(false, _price(purchase), _price(surplus), hex"01");
        unchecked {
            assert(value == KWH * _price(purchase < surplus ? purchase : surplus));
        }
    }

    /// @dev Five minutes' delivery is spread over three intervals of two.
    function check_SharesOfADeliveryAddUp(uint56 quantityJ) public view {
        bytes memory position = abi.encodePacked(
            uint256(0), uint216(1), uint128(Delivery.unwrap(Deliveries.pack(1, quantityJ, 0)))
        );
        assert(uint256(this.soldOnceSpreadJ(Legs.ofRound(1, 50, 300, 1, 0, 0), position)) == quantityJ);
    }

    // These three are external because the libraries read calldata.

    function readPayout(bytes calldata packed)
        external
        pure
        returns (address, uint256, uint256, uint256, int256)
    {
        return Payouts.read(packed, 0);
    }

    function imbalanceValue(bool sells, int256 tradePrice, int256 tariffPrice, bytes calldata reading)
        external
        view
        returns (int256 value)
    {
        Sheet memory sheet;
        (sheet.wholePeriod, sheet.capacityKnown, sheet.count, sheet.first) =
        (true, true, 1, Intervals.newRow(1));
        sheet.first.setPrices(tariffPrice, tariffPrice);
        if (sells) sheet.first.addSale(KWH, tradePrice);
        else sheet.first.addPurchase(KWH, tradePrice);
        (value,) = Imbalance.energyValue(sheet, reading);
    }

    function soldOnceSpreadJ(Leg leg, bytes calldata position) external pure returns (int256) {
        Sheet memory sheet;
        (sheet.intervalS, sheet.first) = (120, Intervals.newRow(3));
        Imbalance.addTrades(sheet, leg, position);
        unchecked {
            return sheet.first.soldJ() + sheet.first.plus(1).soldJ() + sheet.first.plus(2).soldJ();
        }
    }

    /// @dev Reaches every price without a sign extension, which the solver finds hard.
    function _price(uint48 offset) private pure returns (int256) {
        unchecked {
            return int256(uint256(offset)) - 2 ** 47;
        }
    }
}
