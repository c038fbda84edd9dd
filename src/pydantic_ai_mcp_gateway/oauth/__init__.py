"""Sign-in: what the gateway adds around the SDK's `OAuthApp`, which has the flow and the tokens.

Nothing here knows who is calling. `identity/sign_in.py` says whose `UserAuth` a request gets, and this folder works
with that.
"""
