"""Files that hwrjax writes: the rule for outputs, arrays, and the cache."""
