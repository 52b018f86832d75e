"""Support for USRPs that needs no call to UHD, and the source of the virtual USRP."""
