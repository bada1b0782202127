"""The smallest change in injections that reaches each limit. It imports `limits`."""
