"""The dependence structures of joint binary models."""
