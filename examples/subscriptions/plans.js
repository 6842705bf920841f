// The plans, for the page and the server alike. The keys and list prices are those of the campaign's items.

export const CAMPAIGN = "plans";

export const PLANS = {
  basic: { name: "Basic", about: "For one or two people", price: "9.00", currency: "USD" },
  pro: { name: "Pro", about: "For up to nine people", price: "29.00", currency: "USD" },
  team: { name: "Team", about: "For up to fifty people", price: "79.00", currency: "USD" },
};

/** What an order with no ticket pays. */
export const LIST_PRICES = Object.fromEntries(
  Object.entries(PLANS).map(([plan, { price, currency }]) => [plan, { price, currency }]),
);
