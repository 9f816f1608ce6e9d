// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

import {ERC1155} from "@openzeppelin/contracts/token/ERC1155/ERC1155.sol";
import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";
import {ERC721} from "@openzeppelin/contracts/token/ERC721/ERC721.sol";

contract Coin is ERC20 {
    constructor() ERC20(unicode"Käse 🧀", "KSE") {
        _mint(msg.sender, 1e30);
    }

    function decimals() public pure override returns (uint8) {
        return 6;
    }
}

contract Art is ERC721 {
    constructor() ERC721("Art", "ART") {
        _mint(msg.sender, 7);
        _mint(msg.sender, 8);
    }
}

contract Items is ERC1155 {
    constructor() ERC1155("") {
        _mint(msg.sender, 1, 100, "");
        _mint(msg.sender, 2, 100, "");
    }
}

/// Pays `to` 1 wei in a call that is undone, shows a value in a delegate call, and then pays 5 wei.
contract Relay {
    error Undone();
    error Unexpected();

    function pay(address to) external payable {
        try this.payAndUndo(to) {
            revert Unexpected();
        } catch {
            (bool delegated, ) = to.delegatecall("");
            (bool paid, ) = to.call{value: 5}("");
            if (!delegated || !paid) revert Unexpected();
        }
    }

    function payAndUndo(address to) external {
        (bool paid, ) = to.call{value: 1}("");
        if (paid) revert Undone();
    }
}
