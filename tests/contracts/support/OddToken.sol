// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @title A token with the faults of real ones, each of which can be switched on
contract OddToken {
    enum Answer {
        True,
        Nothing,
        False
    }

    uint8 public decimals = 6;
    mapping(address account => uint256) public balanceOf;
    mapping(address account => uint256) public nonces;
    bytes public callbackReason;

    Answer private _answer;
    uint256 private _feeBps;
    bool private _hasPermits;
    address private _blocked;
    address private _callee;
    bytes private _callback;

    error Blocked();

    function mintAndApprove(address, uint256 amount) external {
        balanceOf[msg.sender] += amount;
    }

    function answer(Answer kind) external {
        _answer = kind;
    }

    function chargeFee(uint256 bps) external {
        _feeBps = bps;
    }

    function supportPermits() external {
        _hasPermits = true;
    }

    /// @dev With no support for permits it accepts the call and does nothing, as wrapped ether does.
    function permit(address owner, address, uint256, uint256, uint8, bytes32, bytes32) external {
        if (_hasPermits) ++nonces[owner];
    }

    function approve(address, uint256) external pure returns (bool) {
        return true;
    }

    function blockAccount(address account) external {
        _blocked = account;
    }

    /// @dev The next transfer makes this call, and carries on whether or not it fails.
    function callBack(address callee, bytes calldata data) external {
        (_callee, _callback) = (callee, data);
    }

    function transfer(address to, uint256 amount) external returns (bool) {
        return transferFrom(msg.sender, to, amount);
    }

    function transferFrom(address from, address to, uint256 amount) public returns (bool) {
        if (_answer == Answer.False) return false;
        require(from != _blocked && to != _blocked, Blocked());
        address callee = _callee;
        delete _callee;
        if (callee != address(0)) (, callbackReason) = callee.call(_callback);
        balanceOf[from] -= amount;
        balanceOf[to] += amount - (amount * _feeBps) / 10_000;
        if (_answer == Answer.Nothing) {
            assembly {
                stop()
            }
        }
        return true;
    }
}
