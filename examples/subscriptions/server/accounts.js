// Stands in for your own logins and database: a signed cookie holds the account, and its Stripe customer.

import { createHash, randomUUID, timingSafeEqual } from "node:crypto";
import cookieSession from "cookie-session";
import { Router } from "express";

const YEAR = 365 * 86_400_000;
const digest = (text) => createHash("sha256").update(text).digest();

export function accounts(secret, staffPassword) {
  const router = Router().use(cookieSession({ secret, sameSite: "lax", maxAge: YEAR }));

  router.get("/api/account", ({ session }, response, next) => {
    session.account ??= randomUUID();
    next();
  });

  router.get("/staff", (request, response) => {
    const expected = `Basic ${Buffer.from(`staff:${staffPassword}`).toString("base64")}`;
    if (!staffPassword || !timingSafeEqual(digest(request.get("Authorization") ?? ""), digest(expected))) {
      return response.status(401).set("WWW-Authenticate", 'Basic realm="staff"').send('Log in as "staff".');
    }
    request.session.staff = true;
    response.redirect("/");
  });
  return router;
}
