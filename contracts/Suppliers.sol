// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Parts} from "./Types.sol";
import {IAccounts} from "./interfaces/IAccounts.sol";
import {ISuppliers} from "./interfaces/IPeriods.sol";
import {IRegistry} from "./interfaces/IRegistry.sol";

/// @title What each supplier has agreed to
abstract contract Suppliers is ISuppliers {
    struct Offer {
        address meter;
        uint48 highestPrice;
    }

    /// @dev The highest price of an offer that names none.
    uint48 internal constant ANY_PRICE = type(uint48).max;

    IRegistry public immutable REGISTRY;
    IAccounts public immutable ACCOUNTS;

    /// @inheritdoc ISuppliers
    mapping(address supplier => Offer) public supplyOffer;
    /// @dev The newest tariff for which a supplier has accepted a meter agent, along with all before it. This never
    /// falls, or a supplier could stop the runs of a day on which it would lose.
    mapping(address supplier => mapping(address meter => uint8)) internal _acceptedUpTo;

    constructor(Parts memory parts) {
        (REGISTRY, ACCOUNTS) = (IRegistry(parts.registry), IAccounts(parts.accounts));
    }

    /// @inheritdoc ISuppliers
    function offerSupply(address supplier, address meter, uint48 highestPrice) external {
        require(msg.sender == ACCOUNTS.ownerOf(supplier), IAccounts.NotOwner(supplier, msg.sender));
        supplyOffer[supplier] = Offer(meter, highestPrice);
        _acceptedUpTo[supplier][meter] = _newestTariff();
        emit SupplyOffered(supplier, meter, highestPrice);
    }

    /// @dev Tells whether a supplier has offered to pay this much for a kWh, on the word of this meter agent.
    function _hasOffered(address supplier, address meter, int256 price) internal view returns (bool) {
        Offer storage offer = supplyOffer[supplier];
        return offer.meter == meter && price <= int256(uint256(offer.highestPrice));
    }

    /// @dev Tells whether an account is the operator's own, and so needs no offer. One that its recovery address has
    /// taken over is not.
    function _isOperators(address account) internal view returns (bool) {
        return account == REGISTRY.operator() && ACCOUNTS.ownerOf(account) == account;
    }

    /// @dev Returns the number of the newest tariff, or zero.
    function _newestTariff() internal view virtual returns (uint8);

    /// @dev Returns a committee's meter agent.
    function _meterOf(uint24 committee) internal view returns (address meter) {
        // slither-disable-next-line unused-return (the provider has no part in metering)
        (meter,) = REGISTRY.settlers(committee);
    }
}
