// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

import {Ownable, Ownable2Step} from "@openzeppelin/contracts/access/Ownable2Step.sol";
import {SafeCast} from "@openzeppelin/contracts/utils/math/SafeCast.sol";

import {Committee, Parts, Role} from "./Types.sol";
import {IExchange} from "./interfaces/IExchange.sol";
import {IRegistry, Seat} from "./interfaces/IRegistry.sol";

/// @title The operator's contract
contract Registry is IRegistry, Ownable2Step {
    uint256 private constant MAX_ORACLES = 32;

    IExchange public immutable EXCHANGE;

    /// @inheritdoc IRegistry
    mapping(address account => uint256) public registrationCount;
    Committee[] private _committees;
    mapping(uint256 id => mapping(address oracle => Seat)) private _seats;

    constructor(Parts memory parts, Committee memory first) Ownable(msg.sender) {
        EXCHANGE = IExchange(parts.exchange);
        _appoint(first);
    }

    /// @inheritdoc IRegistry
    function register(
        address account,
        Role role,
        uint16 bus,
        uint32 importW,
        uint32 exportW,
        string calldata name,
        string calldata busName
    ) external onlyOwner {
        ++registrationCount[account];
        emit Registered(account, role, bus, importW, exportW, name, busName);
        EXCHANGE.setConnection(account, role, bus, importW, exportW);
    }

    /// @inheritdoc IRegistry
    function appoint(Committee memory next) external onlyOwner {
        _appoint(next);
    }

    /// @inheritdoc IRegistry
    function operator() external view returns (address) {
        return owner();
    }

    /// @inheritdoc IRegistry
    function committee(uint256 id) external view returns (Committee memory) {
        return _committees[id];
    }

    /// @inheritdoc IRegistry
    function seat(uint256 id, address account) external view returns (Seat memory) {
        return _seats[id][account];
    }

    /// @inheritdoc IRegistry
    function arbiter(uint256 id) external view returns (address) {
        return _committees[id].arbiter;
    }

    /// @inheritdoc IRegistry
    function settlers(uint256 id) external view returns (address meter, address provider) {
        return (_committees[id].meter, _committees[id].provider);
    }

    /// @inheritdoc IRegistry
    function backers(uint256 id) external view returns (address dso, address supplier) {
        return (_committees[id].dso, _committees[id].supplier);
    }

    /// @inheritdoc IRegistry
    function currentCommittee() public view returns (uint24) {
        return SafeCast.toUint24(_committees.length - 1);
    }

    /// @notice Always reverts, because a market with no operator could never replace a lost key.
    function renounceOwnership() public pure override {
        revert CannotRenounce();
    }

    function _appoint(Committee memory next) private {
        uint256 count = next.oracles.length;
        require(count <= MAX_ORACLES && next.quorum != 0 && next.quorum <= count, BadCommittee());
        require(next.meter != address(0) && next.dso != address(0), BadCommittee());
        require(next.provider != address(0) && next.supplier != address(0), BadCommittee());
        // Ascending order rules out an oracle counted twice, and the zero address.
        address previous = address(0);
        for (uint256 i = 0; i < count; ++i) {
            require(next.oracles[i] > previous, BadCommittee());
            previous = next.oracles[i];
            _seats[_committees.length][previous] = Seat(uint32(2 ** i), next.quorum);
        }
        _committees.push(next);
        emit Appointed(currentCommittee(), next);
    }
}
