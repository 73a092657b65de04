// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Committee, Parts, Role} from "../../../contracts/Types.sol";
import {ICalendar} from "../../../contracts/interfaces/ICalendar.sol";
import {IClearing} from "../../../contracts/interfaces/IClearing.sol";
import {IMetering} from "../../../contracts/interfaces/IMetering.sol";
import {ISettlement} from "../../../contracts/interfaces/ISettlement.sol";
import {Accounts, Bidding, Exchange, Periods, Registry, Token} from "./Api.sol";
import {vm} from "./Vm.sol";

/// @title A deployed market, and its participants and their keys
abstract contract Market {
    uint32 internal constant CAPACITY_W = 100_000;
    uint32 internal constant NOW = 1_800_000_000;

    Token internal token;
    Exchange internal exchange;
    Registry internal registry;
    Accounts internal accounts;
    Bidding internal bidding;
    ICalendar internal calendar;
    Periods internal periods;
    IClearing internal clearing;
    ISettlement internal settlement;
    IMetering internal metering;
    uint256 internal unit; // of the token

    mapping(address account => uint256) internal keyOf;
    mapping(address account => uint16) internal busOf;
    address internal operator = _person(1);
    address internal dso = _person(2);
    address internal provider = _person(3);
    address internal meter = _person(4);
    address internal grid = _person(5);
    address internal retailer = _person(6);
    address internal requester = _person(7);
    address internal alice = _person(8);
    address internal bob = _person(9);
    address internal carol = _person(10);
    address internal stranger = _person(11);
    address internal arbiter = _person(12);
    address internal supplier = dso;
    address[] internal oracles = _ascending(100, 3);

    function _setUp(uint8 decimals) internal {
        _setUp(Token(_deploy("TestToken", abi.encode(decimals))));
    }

    /// @dev Everyone who trades holds 1,000 tokens, and the DSO has pledged its own. Two oracles are a quorum.
    function _setUp(Token money) internal {
        vm.warp(NOW);
        (token, unit) = (money, 10 ** money.decimals());
        exchange = Exchange(_deploy("Exchange", abi.encode(_deployParts(), money)));
        _admit(alice, Role.Player, 1);
        _admit(bob, Role.Player, 2);
        _admit(carol, Role.Player, 3);
        _admit(grid, Role.Grid, 0);
        _admit(retailer, Role.Retailer, 0);
        _admit(requester, Role.Requester, 0);
        _fund(dso, 1000 * unit);
        uint96 all = uint96(_free(dso));
        vm.prank(dso);
        exchange.pledge(all);
        _offerSupply(dso);
    }

    /// @dev Deploys all but the exchange. The test itself stands in for the verifier.
    function _deployParts() internal returns (Parts memory parts) {
        address[] memory next = new address[](9);
        for (uint256 i = 0; i < 9; ++i) {
            next[i] = vm.computeCreateAddress(operator, vm.getNonce(operator) + i);
        }
        (parts.registry, parts.accounts, parts.bidding) = (next[0], next[1], next[2]);
        (parts.calendar, parts.periods, parts.clearing) = (next[3], next[4], next[5]);
        (parts.settlement, parts.metering, parts.exchange) = (next[6], next[7], next[8]);
        parts.verifier = address(this);
        bytes memory list = abi.encode(parts);
        registry = Registry(_deploy("Registry", abi.encode(parts, _committee())));
        accounts = Accounts(_deploy("Accounts", list));
        bidding = Bidding(_deploy("Bidding", list));
        calendar = ICalendar(_deploy("Calendar", list));
        periods = Periods(_deploy("Periods", list));
        clearing = IClearing(_deploy("Clearing", list));
        settlement = ISettlement(_deploy("Settlement", list));
        metering = IMetering(_deploy("Metering", list));
    }

    function _appoint() internal {
        vm.prank(operator);
        registry.appoint(_committee());
    }

    /// @dev Has an account accept the meter agent, at the highest price that a tariff's supplier can name.
    function _offerSupply(address account) internal {
        vm.prank(account);
        periods.offerSupply(account, meter, type(uint48).max - 1);
    }

    function _deploy(string memory name, bytes memory arguments) internal returns (address made) {
        string memory folder = vm.envOr("CONTRACT_ARTIFACTS", "te_chain/ledger/artifacts/v2");
        string memory json = vm.readFile(string.concat(folder, "/", name, ".json"));
        bytes memory code = bytes.concat(vm.parseJsonBytes(json, ".bytecode"), arguments);
        vm.prank(operator);
        assembly {
            made := create(0, add(code, 32), mload(code))
            if iszero(made) {
                returndatacopy(0, 0, returndatasize())
                revert(0, returndatasize())
            }
        }
    }

    function _admit(address account, Role role, uint16 bus) internal {
        _register(account, role, bus, CAPACITY_W);
        _fund(account, 1000 * unit);
    }

    function _register(address account, Role role, uint16 bus, uint32 capacityW) internal {
        busOf[account] = bus;
        vm.prank(operator);
        registry.register(account, role, bus, capacityW, capacityW, "", "");
    }

    function _fund(address account, uint256 amount) internal {
        vm.prank(account);
        token.mintAndApprove(address(exchange), amount);
        vm.prank(account);
        exchange.deposit(account, amount);
    }

    function _person(uint256 key) internal returns (address account) {
        account = vm.addr(key);
        keyOf[account] = key;
    }

    function _ascending(uint256 firstKey, uint256 count) internal returns (address[] memory sorted) {
        sorted = new address[](count);
        for (uint256 i = 0; i < count; ++i) {
            sorted[i] = _person(firstKey + i);
            for (uint256 j = i; j > 0 && sorted[j] < sorted[j - 1]; --j) {
                (sorted[j], sorted[j - 1]) = (sorted[j - 1], sorted[j]);
            }
        }
    }

    function _committee() internal view returns (Committee memory) {
        return Committee(oracles, 2, meter, dso, provider, supplier, arbiter);
    }

    /// @dev An EIP-712 signature.
    function _sign(address signer, address verifying, bytes32 structHash)
        internal
        view
        returns (bytes memory)
    {
        bytes32 kind = keccak256(
            "EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"
        );
        bytes32 domain =
            keccak256(abi.encode(kind, keccak256("te-chain"), keccak256("2"), block.chainid, verifying));
        (uint8 v, bytes32 r, bytes32 s) =
            vm.sign(keyOf[signer], keccak256(abi.encodePacked("\x19\x01", domain, structHash)));
        return abi.encodePacked(r, s, v);
    }

    function _free(address account) internal view returns (uint256 amount) {
        (amount,,,) = exchange.balances(account);
    }

    function _locked(address account) internal view returns (uint256 amount) {
        (, amount,,) = exchange.balances(account);
    }

    function _pledged(address account) internal view returns (uint256 amount) {
        (,, amount,) = exchange.balances(account);
    }

    function _debt(address account) internal view returns (uint256 amount) {
        (,,, amount) = exchange.balances(account);
    }
}
