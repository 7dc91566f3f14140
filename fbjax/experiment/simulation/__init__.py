"""Events drawn collision by collision. Only their mean number comes from the computed rates."""
